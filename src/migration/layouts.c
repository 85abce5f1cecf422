#include "migration/layouts.h"

#include "base/log.h"

/* A hand-back can be done without, so it must not crowd out the layouts of ring changes. */
#define MOST_LAYOUTS_FOR_HAND_BACK 8

static bool is_same_layout(const struct layout *layout, const struct config *config,
                           uint32_t absent)
{
    return layout->config != NULL && layout->absent == absent &&
           config_fingerprint(layout->config) == config_fingerprint(config);
}

void layouts_add_former(struct other_layouts *others, struct layout former, struct config *current)
{
    if (former.config == NULL || is_same_layout(&former, current, NO_STAND_IN) ||
        is_same_layout(&others->announced, former.config, former.absent))
        return;
    for (size_t index = 0; index < others->former_count; index++) {
        if (is_same_layout(&others->formers[index], former.config, former.absent))
            return;
    }
    if (others->former_count < MOST_FORMER_LAYOUTS)
        others->formers[others->former_count++] = (struct layout){former.config, former.absent};
    else
        log_limited(LOG_WARNING,
                    "migration: over %d ring changes are unfinished, so the oldest is forgotten, "
                    "with the keys that it has left behind",
                    MOST_FORMER_LAYOUTS);
}

static void add_formers_in_force(struct other_layouts *others, const struct topology *old,
                                 struct config *current)
{
    for (size_t index = 0; topology_layout(old, index) != NULL; index++)
        layouts_add_former(others, *topology_layout(old, index), current);
}

struct other_layouts layouts_for_config(const struct topology *old, struct config *config)
{
    struct other_layouts others = {0};
    others.has_two_steps =
        config->step != STEP_NONE || (old != NULL && old->is_changing && old->others.has_two_steps);
    if (config->step == STEP_ANNOUNCED)
        others.announced.config = config->other_step;
    if (config->proxy.migration == MIGRATION_OFF)
        return others;
    if (old != NULL)
        add_formers_in_force(&others, old, config);
    /* Once this proxy has seen a change in two steps through, a reload does not restart it. */
    if (config->step == STEP_SWITCHED &&
        (old == NULL || !is_same_layout(&old->current, config, NO_STAND_IN)))
        layouts_add_former(&others, (struct layout){config->other_step}, config);
    return others;
}

struct other_layouts layouts_without_formers(const struct topology *topology)
{
    struct other_layouts others = topology->others;
    others.former_count = others.new_ring_count = 0;
    others.has_two_steps &= topology->is_changing;
    return others;
}

bool layouts_for_hand_back(const struct topology *old, const struct server *server,
                           struct other_layouts *others)
{
    struct config *config = old->current.config;
    /* A hand-back ends only when the keys of every stand-in have been dumped. */
    ARRAY_EACH (entry, old->servers, old->server_count) {
        if (server_may_have_leftovers(entry->server))
            return false;
    }
    if (config->proxy.migration != MIGRATION_MOVE ||
        old->others.former_count >= MOST_LAYOUTS_FOR_HAND_BACK)
        return false;
    *others = layouts_without_formers(old);
    layouts_add_former(others, (struct layout){config, server->id}, config);
    add_formers_in_force(others, old, config);
    return true;
}

/*
 * A mirror that has just been added may be another region's cache, whose items must stay. One that
 * was on trial may have old values, so its ring is new to clients.
 */
static struct new_ring as_new_ring(const struct topology *old, const struct pool_config *pool)
{
    const struct layout *layout;
    if (pool->is_only_mirror && config_find_pool(old->current.config, pool->name) == NULL)
        return (struct new_ring){0};
    for (size_t index = 0; (layout = topology_layout(old, index)) != NULL; index++) {
        ARRAY_EACH (known, layout->config->pools, layout->config->pool_count) {
            if (known->fingerprint == pool->fingerprint &&
                (!known->is_on_trial || pool->is_only_mirror))
                return topology_new_ring(old, known);
        }
    }
    return (struct new_ring){topology_ring_name(pool), topology_ring_name(pool), old->version};
}

static void note_new_rings(struct other_layouts *others, const struct topology *old,
                           const struct config *config)
{
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        struct new_ring new_ring = as_new_ring(old, pool);
        bool is_wanted = pool->fleet == NULL && new_ring.mark != 0;
        ARRAY_EACH (ring, others->new_rings, others->new_ring_count)
            is_wanted &= ring->name != new_ring.name;
        if (is_wanted && others->new_ring_count < COUNT_OF(others->new_rings))
            others->new_rings[others->new_ring_count++] = new_ring;
    }
}

void layouts_note_new_rings(struct other_layouts *others, const struct topology *old,
                            struct config *current)
{
    if (old == NULL)
        return;
    if (others->former_count > 0)
        note_new_rings(others, old, current);
    ARRAY_EACH (former, others->formers, others->former_count)
        note_new_rings(others, old, former->config);
    if (others->announced.config != NULL)
        note_new_rings(others, old, others->announced.config);
}
