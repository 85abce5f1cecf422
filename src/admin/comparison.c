#include "admin/comparison.h"

#include <inttypes.h>
#include <stdlib.h>

#include "admin/figures.h"
#include "base/memory.h"
#include "config/mirrors.h"

#define ROW "  %-*s %10s %7s %10s %10s %9s\n"

const struct mirror_metric mirror_metrics[] = {
    [MIRROR_HITS] = {"hits", "mirror_hits_total", "Mirrored reads that found their key.", true},
    [MIRROR_MISSES] = {"misses", "mirror_misses_total", "Mirrored reads that did not.", true},
    [MIRROR_ERRORS] = {"errors", "mirror_errors_total", "Mirrored commands that failed.", true},
    [MIRROR_DROPPED] = {"dropped", "mirror_dropped_total",
                        "Copies that were not sent, since the mirror was too far behind."},
    [MIRROR_PENDING] = {"pending", "mirror_pending",
                        "Copies under way, and dropped writes whose keys are still to be deleted."},
};

const char *const mirror_side_names[] = {[SIDE_SOURCE] = "source", [SIDE_MIRROR] = "mirror"};

struct comparison *comparisons_of(struct cluster *cluster, size_t *count)
{
    const struct config *config = cluster_config(cluster);
    *count = cluster->topology->mirror_count;
    struct comparison *all = memory_zeroed(*count, sizeof *all), *next = all;
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        ARRAY_EACH (line, pool->mirrors.items, pool->mirrors.count) {
            next->source = pool;
            next->mirror = &config->pools[line->pool];
            next->line = line;
            mirror_traffic_add_up(
                &cluster->mirrors,
                mirror_traffic_find(&cluster->mirrors, pool->name, next->mirror->name),
                &next->counts);
            next++;
        }
    }
    return all;
}

/* This and the next return -1 if there is nothing to go by. */
static double mean_of(const struct histogram *durations)
{
    uint64_t count = histogram_count(durations);
    return count > 0 ? (double)durations->microseconds / 1e6 / (double)count : -1;
}

static double hit_rate_of(const _Atomic uint64_t *figures)
{
    uint64_t reads = figures[MIRROR_HITS] + figures[MIRROR_MISSES];
    return reads > 0 ? (double)figures[MIRROR_HITS] / (double)reads : -1;
}

static void put_figures(struct json *json, const _Atomic uint64_t *figures, bool has_sides)
{
    ARRAY_EACH (metric, mirror_metrics, MIRROR_FIGURE_COUNT) {
        if (metric->has_sides == has_sides)
            json_count(json, metric->status_name, figures[metric - mirror_metrics]);
    }
}

static void put_side(struct json *json, const struct comparison *comparison, enum mirror_side side)
{
    const struct histogram *durations = &comparison->counts.durations[side];
    json_open(json, mirror_side_names[side], '{');
    json_text(json, "pool", (side == SIDE_SOURCE ? comparison->source : comparison->mirror)->name);
    json_count(json, "requests", histogram_count(durations));
    put_figures(json, comparison->counts.figures[side], true);
    json_figure(json, "mean_latency_seconds", mean_of(durations));
    json_figure(json, "p99_latency_seconds", histogram_p99(durations));
    json_close(json, '}');
}

void comparisons_put_json(struct json *json, struct cluster *cluster)
{
    size_t count;
    struct comparison *all = comparisons_of(cluster, &count);
    json_open(json, "mirrors", '[');
    ARRAY_EACH (comparison, all, count) {
        json_open(json, NULL, '{');
        json_text(json, "commands", mirror_commands_name(comparison->line->commands));
        json_number(json, "share", (double)comparison->line->share / WHOLE_SHARE);
        put_side(json, comparison, SIDE_SOURCE);
        put_side(json, comparison, SIDE_MIRROR);
        put_figures(json, comparison->counts.figures[SIDE_MIRROR], false);
        json_close(json, '}');
    }
    json_close(json, ']');
    free(all);
}

static void put_row(FILE *out, int width, const char *name, const struct mirror_counts *counts,
                    enum mirror_side side)
{
    const struct histogram *durations = &counts->durations[side];
    fprintf(out, ROW, width, name, quantity_format(QUANTITY_COUNT, histogram_count(durations)).text,
            figure_of("%.1f%%", 100 * hit_rate_of(counts->figures[side])).text,
            figure_of_latency(mean_of(durations)).text,
            figure_of_latency(histogram_p99(durations)).text,
            quantity_format(QUANTITY_COUNT, counts->figures[side][MIRROR_ERRORS]).text);
}

void comparisons_put_text(FILE *out, struct cluster *cluster)
{
    size_t count;
    struct comparison *all = comparisons_of(cluster, &count);
    ARRAY_EACH (comparison, all, count) {
        const char *source = comparison->source->name, *mirror = comparison->mirror->name;
        const _Atomic uint64_t *figures = comparison->counts.figures[SIDE_MIRROR];
        int width = (int)MAX(MAX(strlen(source), strlen(mirror)), strlen("POOL"));
        fprintf(out,
                "\nMirror of %s to %s: commands %s, share %s%%; %" PRIu64 " dropped, %" PRIu64
                " pending\n",
                source, mirror, mirror_commands_name(comparison->line->commands),
                quantity_format(QUANTITY_WEIGHT, comparison->line->share).text,
                (uint64_t)figures[MIRROR_DROPPED], (uint64_t)figures[MIRROR_PENDING]);
        fprintf(out, ROW, width, "POOL", "REQUESTS", "HITS", "LATENCY", "P99", "ERRORS");
        put_row(out, width, source, &comparison->counts, SIDE_SOURCE);
        put_row(out, width, mirror, &comparison->counts, SIDE_MIRROR);
    }
    free(all);
}
