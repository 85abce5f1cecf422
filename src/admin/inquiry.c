#include "admin/inquiry.h"

#include <stdlib.h>

#include "admin/report.h"
#include "admin/status.h"
#include "recovery/refresh.h"

#define POLL_MS 5
#define PATIENCE_NANOSECONDS UINT64_C(1000000000)
/* Each inquiry opens a connection to every server, and any client can ask for one. */
#define SPACING_MS 200
#define LONGEST_PIECE 4000

/* The replies */

/* JSON is cut just before a quote, so that no piece starts with a blank or within a character. */
static void put_lines(FILE *out, const char *name, struct slice text)
{
    while (text.length > 0) {
        const char *newline = memchr(text.data, '\n', MIN(text.length, LONGEST_PIECE));
        size_t length = newline != NULL ? (size_t)(newline - text.data) : LONGEST_PIECE;
        while (newline == NULL && length < text.length && text.data[length] != '"')
            length++;
        length = MIN(length, text.length);
        fprintf(out, "STAT %s %.*s\r\n", name, (int)length, text.data);
        text = slice_after(text, length + (newline != NULL));
    }
}

void inquiry_store(struct reports *reports, enum report_form form, enum health health,
                   bool is_settled, struct slice body)
{
    char *reply;
    size_t length;
    FILE *out = memory_check(open_memstream(&reply, &length));
    fprintf(out, "STAT health %s\r\nSTAT settled %d\r\n", health_name(health), is_settled);
    put_lines(out, form == REPORT_JSON ? "json" : "text", body);
    fclose(out);
    struct slice old = reports->replies[form];
    pthread_mutex_lock(&reports->mutex);
    reports->replies[form] = (struct slice){reply, length};
    pthread_mutex_unlock(&reports->mutex);
    free((char *)old.data);
}

static void publish(struct admin *admin)
{
    struct reports *reports = &admin->cluster->reports[REPORT_OF_PROXY];
    struct assessment verdict = verdict_reach(admin);
    for (enum report_form form = 0; form < REPORT_FORMS; form++) {
        char *body;
        size_t length;
        FILE *out = memory_check(open_memstream(&body, &length));
        (form == REPORT_JSON ? status_write_with : report_write)(out, admin, &verdict);
        fclose(out);
        inquiry_store(reports, form, verdict.health, verdict.is_settled,
                      (struct slice){body, length});
        free(body);
    }
    reports->begun_at = admin->inquiry.begun_at;
}

/* Checking the servers */

static bool is_checking(const struct admin *admin)
{
    const struct topology *topology = admin->cluster->topology;
    LIST_EACH (node, &admin->recovery->monitors) {
        const struct monitor *monitor = monitor_at(node);
        /* A check that has failed takes effect only when the monitor's task has run. */
        if (monitor->phase == PHASE_SERVING &&
            (monitor->round.outstanding > 0 || list_is_linked(&monitor->advance.node)))
            return true;
    }
    ARRAY_EACH (entry, topology->servers, topology->is_changing ? 0 : topology->server_count) {
        const char *copies = topology_copies_of(entry);
        if (copies != NULL && strcmp(copies, "unknown") == 0)
            return true;
    }
    return false;
}

static void on_poll(struct timer *timer)
{
    struct admin *admin = CONTAINER_OF(timer, struct admin, inquiry.poll);
    struct inquiry *inquiry = &admin->inquiry;
    if (inquiry->begun_at == 0) {
        admin->cluster->reports[REPORT_OF_PROXY].is_wanted = false;
    } else if (is_checking(admin) &&
               clock_nanoseconds() - inquiry->begun_at < PATIENCE_NANOSECONDS) {
        timer_start(timer, POLL_MS);
    } else {
        publish(admin);
        inquiry->begun_at = 0;
        timer_start(timer, SPACING_MS);
    }
}

static void begin(void *payload)
{
    struct admin *admin = *(struct admin **)payload;
    if (admin->inquiry.is_closed)
        return;
    admin->inquiry.begun_at = clock_nanoseconds();
    LIST_EACH (node, &admin->recovery->monitors) {
        struct monitor *monitor = monitor_at(node);
        if (monitor->round.outstanding == 0)
            refresh_items(monitor);
        /* A server that has restarted unseen has lost its copies. */
        fill_doubt(&monitor->server->fill);
    }
    loop_defer(admin->recovery->loop, admin->recovery->notify_workers);
    timer_start(&admin->inquiry.poll, POLL_MS);
}

static void on_wanted(void *admin)
{
    loop_post(((struct admin *)admin)->recovery->loop, begin, &admin, sizeof admin);
}

void inquiry_open(struct admin *admin)
{
    timer_init(&admin->inquiry.poll, admin->recovery->loop, on_poll);
    admin->cluster->reports[REPORT_OF_PROXY].want = on_wanted;
    admin->cluster->reports[REPORT_OF_PROXY].context = admin;
}

void inquiry_close(struct admin *admin)
{
    timer_stop(&admin->inquiry.poll);
    admin->inquiry.is_closed = true;
}
