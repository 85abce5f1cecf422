#include "admin/history.h"

/* A server gets only a part of the traffic, so its figures cover a longer time. */
#define PERIODS_FOR_SERVERS 2

static void read_totals(const struct cluster *cluster, struct totals *totals)
{
    *totals = (struct totals){clock_milliseconds(), cluster_total(cluster, COUNTER_HITS),
                              cluster_total(cluster, COUNTER_MISSES)};
    for (size_t worker = 0; worker < cluster->worker_count; worker++) {
        ARRAY_EACH (kind, cluster->counters[worker]->durations, 2)
            histogram_merge(&totals->durations, kind);
    }
}

static struct traffic between(const struct totals *earlier, struct totals later)
{
    double hits = (double)(later.hits - earlier->hits);
    double reads = hits + (double)(later.misses - earlier->misses);
    histogram_subtract(&later.durations, &earlier->durations);
    return (struct traffic){(double)histogram_count(&later.durations) * SECOND_MS /
                                (double)MAX(later.taken_at - earlier->taken_at, 1),
                            reads > 0 ? hits / reads : -1, histogram_p99(&later.durations)};
}

struct period history_over(const struct history *history, size_t count)
{
    const struct totals *then =
        &history->totals[(history->count - MIN(count, history->count)) % COUNT_OF(history->totals)];
    struct totals now;
    read_totals(history->cluster, &now);
    return (struct period){(double)(now.taken_at - then->taken_at) / SECOND_MS, between(then, now)};
}

struct traffic history_now(const struct history *history)
{
    return history_over(history, 1).traffic;
}

void history_total_of(const struct cluster *cluster, const struct server *server,
                      struct histogram *total)
{
    *total = (struct histogram){0};
    for (size_t worker = 0; worker < cluster->worker_count; worker++)
        histogram_merge(total, &server->latencies[worker]);
}

static void sample_servers(const struct cluster *cluster, uint64_t now)
{
    ARRAY_EACH (entry, cluster->topology->servers, cluster->topology->server_count) {
        struct latency_sample *samples = entry->server->samples;
        samples[0] = samples[1];
        samples[1].taken_at = now;
        history_total_of(cluster, entry->server, &samples[1].total);
    }
}

static void sample(struct timer *timer)
{
    struct history *history = CONTAINER_OF(timer, struct history, timer);
    const struct totals *last = &history->totals[history->count % COUNT_OF(history->totals)];
    struct totals *next = &history->totals[(history->count + 1) % COUNT_OF(history->totals)];
    timer_start(timer, HISTORY_PERIOD_MS);
    read_totals(history->cluster, next);
    history->points[history->count++ % HISTORY_LENGTH] = between(last, *next);
    if (history->count % PERIODS_FOR_SERVERS == 0)
        sample_servers(history->cluster, next->taken_at);
}

void history_start(struct history *history, struct cluster *cluster, struct loop *loop)
{
    history->cluster = cluster;
    read_totals(cluster, &history->totals[0]);
    timer_init(&history->timer, loop, sample);
    timer_start(&history->timer, HISTORY_PERIOD_MS);
}
