#include "client/stats.h"

#include <stdio.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/decimal.h"
#include "base/version.h"
#include "client/offer.h"
#include "cluster/holders.h"
#include "cluster/metrics.h"
#include "config/settings.h"

struct report {
    struct thread_context *thread;
    struct scope *scope;
    struct buffer *out;
    struct client *client;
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

static void put_seconds(const struct report *report, const char *name, struct timeval time)
{
    char text[48];
    snprintf(text, sizeof text, "%lld.%06ld", (long long)time.tv_sec, (long)time.tv_usec);
    put_text(report, name, slice_of(text));
}

static void put_own(const struct report *report)
{
    struct cluster *cluster = report->thread->cluster;
    put_number(report, "pid", (uint64_t)getpid());
    put_number(report, "time", (uint64_t)time(NULL));
    put_text(report, "version", slice_of(offer_version(report->client).text));
    put_text(report, "libevent", slice_of(event_get_version()));
    put_text(report, "mcring_version", SLICE(MCRING_VERSION));
    put_number(report, "pointer_size", 8 * sizeof(void *));
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    put_seconds(report, "rusage_user", usage.ru_utime);
    put_seconds(report, "rusage_system", usage.ru_stime);
    put_number(report, "max_connections", report->thread->settings->max_clients);
    put_number(report, "connection_structures", cluster->unfinished_clients);
    put_number(report, "accepting_conns", cluster->clients < report->thread->settings->max_clients);
    for (size_t index = 0; index < metric_count; index++) {
        uint64_t at_reset = index < COUNTER_COUNT ? report->scope->at_reset.values[index] : 0;
        put_number(report, metrics[index].stats_name,
                   metric_read(&metrics[index], cluster, report->thread->topology, report->scope) -
                       at_reset);
    }
}

static uint64_t total_of(const struct report *report, const char *name)
{
    size_t index = 0;
    while (strcmp(storage_stat_names[index], name) != 0)
        index++;
    return storage_stats_total(report->thread->topology, report->scope->id, index);
}

static void put_general(const struct report *report)
{
    put_own(report);
    for (size_t index = 0; index < STORAGE_STAT_COUNT; index++)
        put_number(report, storage_stat_names[index], total_of(report, storage_stat_names[index]));
}

/* Scripts that list keys first ask which slab classes there are. The proxy shows one. */
static void put_items(const struct report *report)
{
    if (total_of(report, "curr_items") == 0)
        return;
    put_number(report, "items:1:number", total_of(report, "curr_items"));
    put_number(report, "items:1:evicted", total_of(report, "evictions"));
}

static void put_slabs(const struct report *report)
{
    if (total_of(report, "curr_items") == 0)
        return;
    put_number(report, "1:used_chunks", total_of(report, "curr_items"));
    put_number(report, "active_slabs", 1);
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
    for (size_t index = 0; index < MIN(list.count, HOT_KEYS_SHOWN); index++) {
        const struct hot_key *key = &list.keys[index];
        const char *server = holders_primary_name(thread->topology, hot_key_bytes(key));
        char name[32];
        snprintf(name, sizeof name, "%zu:key", index + 1);
        put_text(report, name, slice_of(hot_key_text(hot_key_bytes(key)).text));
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
    put_number(report, "maxconns", report->thread->settings->max_clients);
}

static void put_report(const struct report *report, enum report_subject subject,
                       enum report_form form)
{
    struct reports *reports = &report->thread->cluster->reports[subject];
    pthread_mutex_lock(&reports->mutex);
    append(report, reports->replies[form]);
    pthread_mutex_unlock(&reports->mutex);
}

static void put_status(const struct report *report)
{
    put_report(report, REPORT_OF_PROXY, REPORT_TEXT);
}

static void put_json(const struct report *report)
{
    put_report(report, REPORT_OF_PROXY, REPORT_JSON);
}

static void put_fleet(const struct report *report)
{
    put_report(report, REPORT_OF_FLEET, REPORT_TEXT);
}

static void put_fleet_json(const struct report *report)
{
    put_report(report, REPORT_OF_FLEET, REPORT_JSON);
}

static void put_nothing(const struct report *report)
{
}

static void reset(const struct cluster *cluster, struct scope *scope)
{
    for (enum counter counter = 0; counter < COUNTER_COUNT; counter++)
        scope->at_reset.values[counter] = cluster_total_for(cluster, scope, counter);
}

/* Monitoring agents ask for the empty ones, and take an error for a broken server. */
static const struct group {
    const char *name;
    void (*put)(const struct report *report);
    enum {
        NEEDS_NOTHING,
        NEEDS_STORAGE,
        NEEDS_REPORTS
    } needs;
    enum report_subject subject;
} groups[] = {
    {"", put_general, NEEDS_STORAGE},
    {"items", put_items, NEEDS_STORAGE},
    {"slabs", put_slabs, NEEDS_STORAGE},
    {"status", put_status, NEEDS_REPORTS},
    {"json", put_json, NEEDS_REPORTS},
    {"fleet", put_fleet, NEEDS_REPORTS, REPORT_OF_FLEET},
    {"fleet-json", put_fleet_json, NEEDS_REPORTS, REPORT_OF_FLEET},
    {"mcring", put_own},
    {"servers", put_servers},
    {"settings", put_settings},
    {"hotkeys", put_hot_keys},
    {"sizes", put_nothing},
    {"conns", put_nothing},
};

static const struct group *find_group(struct slice name)
{
    ARRAY_EACH (group, groups, COUNT_OF(groups)) {
        if (slice_equal(name, slice_of(group->name)))
            return group;
    }
    return NULL;
}

bool stats_are_ready(struct client *client, struct slice arguments)
{
    const struct group *group = find_group(token_next(&arguments));
    if (group == NULL || group->needs == NEEDS_NOTHING)
        return true;
    if (client->stats_asked_at == 0)
        client->stats_asked_at = clock_nanoseconds();
    if (group->needs == NEEDS_REPORTS
            ? !reports_are_fresh(&client->thread->cluster->reports[group->subject],
                                 client->stats_asked_at)
            : !storage_stats_refresh(&client->owner->storage_stats, client->thread,
                                     client->stats_asked_at) ||
                  !offer_is_known(client))
        return false;
    client->stats_asked_at = 0;
    return true;
}

void stats_write(struct client *client, struct slice arguments, struct buffer *out)
{
    struct report report = {client->thread, client->scope, out, client};
    struct slice name = token_next(&arguments);
    const struct group *group = find_group(name);
    bool resets = slice_equal(name, SLICE("reset"));
    if (group != NULL)
        group->put(&report);
    else if (resets)
        reset(client->thread->cluster, client->scope);
    append(&report, group != NULL ? SLICE("END\r\n")
                    : resets      ? SLICE("RESET\r\n")
                                  : SLICE(ERROR_UNKNOWN));
}
