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

struct traffic history_now(const struct history *history)
{
    struct totals now;
    read_totals(history->cluster, &now);
    return between(&history->totals[0], now);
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
    struct totals *totals = history->totals;
    timer_start(timer, HISTORY_PERIOD_MS);
    totals[0] = totals[1];
    read_totals(history->cluster, &totals[1]);
    history->points[history->count++ % HISTORY_LENGTH] = between(&totals[0], totals[1]);
    if (history->count % PERIODS_FOR_SERVERS == 0)
        sample_servers(history->cluster, totals[1].taken_at);
}

void history_start(struct history *history, struct cluster *cluster, struct loop *loop)
{
    history->cluster = cluster;
    read_totals(cluster, &history->totals[0]);
    history->totals[1] = history->totals[0];
    timer_init(&history->timer, loop, sample);
    timer_start(&history->timer, HISTORY_PERIOD_MS);
}
