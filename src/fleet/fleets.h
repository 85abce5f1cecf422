/*
 * The fleets that this proxy is in: one for each pool that has the setting. It stands between the
 * configuration and the migration, and publishes topologies in which those pools have their fleets'
 * rings in place of their own. The daemon owns it, it owns the fleets, and it runs on the control
 * thread.
 */
#pragma once

#include <stdio.h>

#include "fleet/fleet.h"
#include "migration/migration.h"

struct fleets {
    struct migration *migration;
    struct config *config; /* One reference to the proxy's own, whose lists are its votes. */
    struct list list;
    uint64_t layouts_version; /* That of the topology, which it has had since then. */
    uint64_t layouts_since;
    char host[PROXY_NAME_SIZE];
    char proxy_name[PROXY_NAME_SIZE];

    /* steering/ sets these. They are called as a fleet starts, and once its contacts are gone. */
    void (*joined)(struct fleet *fleet);
    void (*left)(struct fleet *fleet);
    /* admin/ sets these, to say how this proxy is in a roll call. */
    void (*write_answer)(FILE *out, const struct fleet *fleet, void *context);
    void *answer_context;
};

static inline struct fleet *fleet_at(struct list *node)
{
    return CONTAINER_OF(node, struct fleet, node);
}

void fleets_init(struct fleets *fleets, struct migration *migration);

/* Call once the workers have stopped, and before the monitors are destroyed. */
void fleets_destroy(struct fleets *fleets);

/* Puts `config` in force, as far as its fleets agree, and retains it. */
void fleets_apply(struct fleets *fleets, struct config *config);
