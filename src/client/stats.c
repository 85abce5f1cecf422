#include "client/stats.h"

#include <stdio.h>
#include <unistd.h>

#include "base/decimal.h"
#include "base/version.h"
#include "cluster/holders.h"
#include "cluster/metrics.h"
#include "config/settings.h"

struct report {
    struct thread_context *thread;
    struct scope *scope;
    struct buffer *out;
};

static void append(const struct report *report, struct slice text)
{
    buffer_append(report->out, &report->thread->loop.blocks, text);
}

static void put_text(const struct report *report, const char *name, struct slice value)
{
    append(report, SLICE("STAT "));
    append(report, slice_of(name));
    append(report, SLICE(" "));
    append(report, value);
    append(report, SLICE("\r\n"));
}

static void put_number(const struct report *report, const char *name, uint64_t value)
{
    char digits[DECIMAL_MAX_DIGITS];
    put_text(report, name, slice_between(digits, decimal_put(digits, value)));
}

static void put_general(const struct report *report)
{
    struct cluster *cluster = report->thread->cluster;
    put_number(report, "pid", (uint64_t)getpid());
    put_number(report, "time", (uint64_t)time(NULL));
    put_text(report, "version", SLICE(MCRING_PROTOCOL_VERSION));
    put_text(report, "mcring_version", SLICE(MCRING_VERSION));
    put_number(report, "pointer_size", 8 * sizeof(void *));
    for (size_t index = 0; index < metric_count; index++) {
        uint64_t at_reset = index < COUNTER_COUNT ? report->scope->at_reset.values[index] : 0;
        put_number(report, metrics[index].stats_name,
                   metric_read(&metrics[index], cluster, report->thread->topology, report->scope) -
                       at_reset);
    }
}

static void put_servers(const struct report *report)
{
    const struct topology *topology = report->thread->topology;
    ARRAY_EACH (entry, topology->servers, topology->server_count) {
        struct server *server = entry->server;
        if (!topology_server_is_in_scope(entry, report->scope->id))
            continue;
        char name[ADDRESS_TEXT_SIZE + 16];
        snprintf(name, sizeof name, "%s:state", server->address.text);
        put_text(report, name, slice_of(server_state_name(server->state)));
        snprintf(name, sizeof name, "%s:hints", server->address.text);
        put_number(report, name, hints_count(&server->hints));
        struct release release = server_release_of(server);
        bool is_known = release.version[0] != '\0';
        snprintf(name, sizeof name, "%s:version", server->address.text);
        put_text(report, name, slice_of(is_known ? release.version : "unknown"));
        snprintf(name, sizeof name, "%s:lacks", server->address.text);
        put_text(report, name,
                 slice_of(is_known ? release_lacks(release.features).text : "unknown"));
    }
}

static void put_hot_keys(const struct report *report)
{
    struct thread_context *thread = report->thread;
    struct hot_list list;
    thread_publish_hot_keys(thread);
    hot_keys_merge(&list, thread->cluster->hot_reports, thread->cluster->worker_count);
    for (size_t index = 0; index < list.count; index++) {
        const struct hot_key *key = &list.keys[index];
        const char *server = holders_primary_name(thread->topology, hot_key_bytes(key));
        char name[32];
        snprintf(name, sizeof name, "%zu:key", index + 1);
        put_text(report, name, slice_of(hot_key_text(key).text));
        snprintf(name, sizeof name, "%zu:rate", index + 1);
        put_number(report, name, (uint64_t)(key->rate + 0.5));
        snprintf(name, sizeof name, "%zu:server", index + 1);
        put_text(report, name, slice_of(server != NULL ? server : "none"));
    }
}

static void put_settings(const struct report *report)
{
    const struct section *section = &report->thread->settings->section;
    for (size_t index = 0; index < setting_count; index++) {
        if (section->setting_texts[index] != NULL && !settings[index].needs_restart)
            put_text(report, settings[index].name, slice_of(section->setting_texts[index]));
    }
}

static void put_nothing(const struct report *report)
{
}

static void reset(const struct cluster *cluster, struct scope *scope)
{
    for (enum counter counter = 0; counter < COUNTER_COUNT; counter++)
        scope->at_reset.values[counter] = cluster_total_for(cluster, scope, counter);
}

void stats_write(struct thread_context *thread, struct scope *scope, struct slice arguments,
                 struct buffer *out)
{
    /* Monitoring agents ask for the empty ones, and take an error for a broken server. */
    static const struct {
        const char *name;
        void (*put)(const struct report *report);
    } groups[] = {
        {"", put_general},      {"servers", put_servers},   {"settings", put_settings},
        {"items", put_nothing}, {"slabs", put_nothing},     {"sizes", put_nothing},
        {"conns", put_nothing}, {"cachedump", put_nothing}, {"hotkeys", put_hot_keys},
    };
    struct report report = {thread, scope, out};
    struct slice group = token_next(&arguments);
    ARRAY_EACH (known, groups, COUNT_OF(groups)) {
        if (slice_equal(group, slice_of(known->name))) {
            known->put(&report);
            append(&report, SLICE("END\r\n"));
            return;
        }
    }
    bool resets = slice_equal(group, SLICE("reset"));
    if (resets)
        reset(thread->cluster, scope);
    append(&report, resets ? SLICE("RESET\r\n") : SLICE(ERROR_UNKNOWN));
}
