/*
 * Shows each pool beside its mirrors, for the status and the metrics. It runs on the control
 * thread, and keeps nothing.
 */
#pragma once

#include "base/json.h"
#include "cluster/cluster.h"

struct comparison {
    const struct pool_config *source;
    const struct pool_config *mirror;
    const struct mirror_config *line;
    struct mirror_counts counts;
};

struct mirror_metric {
    const char *status_name;
    const char *name; /* After "mcring_". */
    const char *help;
    bool has_sides; /* Otherwise only SIDE_MIRROR has it. */
};

/* It is indexed by enum mirror_figure. */
extern const struct mirror_metric mirror_metrics[MIRROR_FIGURE_COUNT];
extern const char *const mirror_side_names[2];

/* Returns one for each `mirror` line. The caller frees them. */
struct comparison *comparisons_of(struct cluster *cluster, size_t *count);

void comparisons_put_json(struct json *json, struct cluster *cluster);
void comparisons_put_text(FILE *out, struct cluster *cluster);
