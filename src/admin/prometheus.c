#include <inttypes.h>
#include <stdlib.h>

#include "admin/comparison.h"
#include "admin/members.h"
#include "admin/pages.h"
#include "base/version.h"
#include "cluster/metrics.h"

/* Two names and an address, every byte of them escaped. */
#define LABELS_SIZE 1400

static void put_family(FILE *out, const char *name, const char *type, const char *help)
{
    if (type == NULL)
        type = strstr(name, "_total") != NULL ? "counter" : "gauge";
    fprintf(out, "# HELP mcring_%s %s\n# TYPE mcring_%s %s\n", name, help, name, type);
}

static char *put_label(char *out, const char *start, const char *value)
{
    out = slice_put(slice_put(out, slice_of(start)), SLICE("=\""));
    for (; *value != '\0'; value++) {
        if (*value == '"' || *value == '\\' || *value == '\n')
            *out++ = '\\';
        *out++ = (char)(*value == '\n' ? 'n' : *value);
    }
    return slice_put(out, SLICE("\""));
}

static const char *labels_of(const struct member_view *view, char labels[LABELS_SIZE])
{
    char *end = put_label(put_label(labels, "pool", view->pool->name), ",server",
                          view->config->address.text);
    *(view->config->name != NULL ? put_label(end, ",name", view->config->name) : end) = '\0';
    return labels;
}

static void put_histogram(FILE *out, const char *name, const char *labels,
                          const struct histogram *histogram)
{
    uint64_t count = 0;
    for (size_t bucket = 0; bucket < LATENCY_BOUND_COUNT; bucket++) {
        count += histogram->buckets[bucket];
        fprintf(out, "mcring_%s_bucket{%s,le=\"%g\"} %" PRIu64 "\n", name, labels,
                latency_bounds[bucket] / 1e6, count);
    }
    count += histogram->buckets[LATENCY_BOUND_COUNT];
    fprintf(out, "mcring_%s_bucket{%s,le=\"+Inf\"} %" PRIu64 "\n", name, labels, count);
    fprintf(out, "mcring_%s_sum{%s} %.6f\n", name, labels, (double)histogram->microseconds / 1e6);
    fprintf(out, "mcring_%s_count{%s} %" PRIu64 "\n", name, labels, count);
}

static void put_process(FILE *out, struct cluster *cluster)
{
    put_family(out, "build_info", NULL, "Always 1; the label is the version.");
    fputs("mcring_build_info{version=\"" MCRING_VERSION "\"} 1\n", out);
    ARRAY_EACH (metric, metrics, metric_count) {
        if (metric->name == NULL)
            continue;
        if (metric->help != NULL)
            put_family(out, metric->name, NULL, metric->help);
        fprintf(out, "mcring_%s", metric->name);
        if (metric->label != NULL)
            fprintf(out, "{%s}", metric->label);
        fprintf(out, " %" PRIu64 "\n", metric_read(metric, cluster, cluster->topology, NULL));
    }
}

static void put_requests(FILE *out, const struct cluster *cluster)
{
    const char *name = "requests_total";
    put_family(out, name, NULL, "Commands from clients. A multi-key get counts once.");
    for (enum verb verb = 0; verb <= VERB_UNKNOWN; verb++) {
        uint64_t count = 0;
        for (size_t worker = 0; worker < cluster->worker_count; worker++)
            count += cluster->counters[worker]->commands[verb];
        fprintf(out, "mcring_%s{command=\"%s\"} %" PRIu64 "\n", name, verbs[verb].name.data, count);
    }
    name = "request_duration_seconds";
    put_family(out, name, "histogram",
               "Time from taking a key's request to having its answer, retries included.");
    for (size_t kind = 0; kind < 2; kind++) {
        struct histogram total = {0};
        for (size_t worker = 0; worker < cluster->worker_count; worker++)
            histogram_merge(&total, &cluster->counters[worker]->durations[kind]);
        put_histogram(out, name, kind == 0 ? "kind=\"read\"" : "kind=\"write\"", &total);
    }
}

static void put_pools(FILE *out, const struct config *config)
{
    const char *name = "fleet_info", *fleet = NULL;
    put_family(out, name, NULL, "Always 1; the label is the fleet of the first pool that has one.");
    ARRAY_EACH (pool, config->pools, config->pool_count)
        fleet = fleet != NULL ? fleet : pool->fleet;
    fprintf(out, "mcring_%s{fleet=\"%s\"} 1\n", name, fleet != NULL ? fleet : "");
    name = "ring_fingerprint";
    put_family(out, name, NULL, "Equal on proxies that put the pool's keys on the same servers.");
    ARRAY_EACH (pool, config->pools, config->pool_count)
        fprintf(out, "mcring_%s{pool=\"%s\"} %" PRIu32 "\n", name, pool->name, pool->fingerprint);
}

static void put_members(FILE *out, const struct member_view *views, size_t count)
{
    char labels[LABELS_SIZE];
    ARRAY_EACH (metric, member_metrics, member_metric_count) {
        put_family(out, metric->name, NULL, metric->help);
        ARRAY_EACH (view, views, count) {
            if (member_value(view, metric) >= 0)
                fprintf(out, "mcring_%s{%s} %.15g\n", metric->name, labels_of(view, labels),
                        member_value(view, metric));
        }
    }
}

static void put_latencies(FILE *out, const struct member_view *views, size_t count)
{
    char labels[LABELS_SIZE];
    const char *name = "server_latency_seconds";
    put_family(out, name, "histogram",
               "Time from queueing a request for the server to its answer.");
    ARRAY_EACH (view, views, count)
        put_histogram(out, name, labels_of(view, labels), &view->latency);
}

static void put_zones(FILE *out, const struct cluster *cluster)
{
    uint64_t own = cluster_config(cluster)->proxy.zone.id;
    ARRAY_EACH (metric, zone_metrics, zone_metric_count) {
        put_family(out, metric->name, NULL, metric->help);
        for (const struct zone_traffic *zone = cluster->zones; zone != NULL; zone = zone->next)
            fprintf(out, "mcring_%s{zone=\"%s\",local=\"%s\"} %" PRIu64 "\n", metric->name,
                    zone->zone.name, zone->zone.id == own ? "true" : "false",
                    zone_value(zone, metric));
    }
}

/* `side` may be NULL. */
static const char *mirror_labels(const struct comparison *comparison, const char *side,
                                 char labels[LABELS_SIZE])
{
    char *end = put_label(put_label(labels, "pool", comparison->source->name), ",mirror",
                          comparison->mirror->name);
    *(side != NULL ? put_label(end, ",side", side) : end) = '\0';
    return labels;
}

static void put_mirrors(FILE *out, struct cluster *cluster)
{
    char labels[LABELS_SIZE];
    size_t count;
    struct comparison *all = comparisons_of(cluster, &count);
    ARRAY_EACH (metric, mirror_metrics, MIRROR_FIGURE_COUNT) {
        put_family(out, metric->name, NULL, metric->help);
        ARRAY_EACH (one, all, count) {
            for (enum mirror_side side = metric->has_sides ? SIDE_SOURCE : SIDE_MIRROR;
                 side <= SIDE_MIRROR; side++)
                fprintf(
                    out, "mcring_%s{%s} %" PRIu64 "\n", metric->name,
                    mirror_labels(one, metric->has_sides ? mirror_side_names[side] : NULL, labels),
                    (uint64_t)one->counts.figures[side][metric - mirror_metrics]);
        }
    }
    const char *name = "mirror_duration_seconds";
    put_family(out, name, "histogram",
               "Time that a mirrored command took in each of the two pools.");
    ARRAY_EACH (one, all, count) {
        for (enum mirror_side side = SIDE_SOURCE; side <= SIDE_MIRROR; side++)
            put_histogram(out, name, mirror_labels(one, mirror_side_names[side], labels),
                          &one->counts.durations[side]);
    }
    free(all);
}

int prometheus_write(FILE *out, const struct admin *admin)
{
    struct cluster *cluster = admin->cluster;
    size_t count;
    struct member_view *views = members_view(admin, &count);
    put_process(out, cluster);
    put_requests(out, cluster);
    put_pools(out, cluster_config(cluster));
    put_members(out, views, count);
    if (cluster_config(cluster)->proxy.server_histograms)
        put_latencies(out, views, count);
    put_zones(out, cluster);
    put_mirrors(out, cluster);
    free(views);
    return 200;
}
