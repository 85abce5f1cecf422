#include "simulator/world/rings.h"

#include <assert.h>

#include "config/load.h"
#include "placement/placement.h"
#include "simulator/kernel/time.h"
#include "simulator/world/servers.h"

static const struct ring **in_play;
static size_t count;
static const struct ring *wanted_ring;
static uint64_t first_change = NEVER;
static uint64_t settled_at;
static uint64_t version;

void ring_write(const struct ring *ring, bool lists_servers, struct bytes *out)
{
    bytes_printf(out, "placement = %s\nreplicas = %u\n", ring->placement, ring->replicas);
    if (strcmp(ring->placement, "ketama") == 0)
        bytes_printf(out, "vnodes = %u\n", plan.vnodes);
    SET_EACH (index, lists_servers ? ring->members : (struct server_set){0}) {
        bytes_printf(out, "server = %s", server_listed_as(index).text);
        if (plan.zones > 0)
            bytes_printf(out, " zone=zone%zu", index % plan.zones);
        bytes_printf(out, "\n");
    }
}

static const struct placement *build(const struct ring *ring)
{
    struct bytes text = {0};
    struct problem problem;
    bytes_printf(&text, "[pool main]\n");
    ring_write(ring, true, &text);
    struct config *config =
        config_parse(bytes_contents(&text), "ring", &(struct config_context){0}, &problem);
    assert(config != NULL);
    bytes_free(&text);
    return config->pools->placement;
}

const struct ring *rings_add(struct ring model)
{
    struct ring *ring = allocate(1, sizeof *ring);
    *ring = model;
    ring->built = build(ring);
    if (count > 0)
        first_change = MIN(first_change, time_now());
    APPEND(in_play, count, ring);
    version++;
    return ring;
}

void rings_init(void)
{
    rings_want(
        rings_add((struct ring){set_below(plan.listed_servers), plan.replicas, plan.placement}));
}

void rings_want(const struct ring *ring)
{
    wanted_ring = ring;
}

const struct ring *rings_wanted(void)
{
    return wanted_ring;
}

void rings_retire_others(void)
{
    in_play[0] = wanted_ring;
    count = 1;
    settled_at = time_now();
    version++;
}

const struct ring *rings_in_play(size_t index)
{
    return index < count ? in_play[index] : NULL;
}

struct server_set rings_any_members(void)
{
    struct server_set set = {0};
    ARRAY_EACH (ring, in_play, count)
        set = set_union(set, (*ring)->members);
    return set;
}

struct server_set rings_common_members(void)
{
    struct server_set set = wanted_ring->members;
    ARRAY_EACH (ring, in_play, count)
        set = set_common(set, (*ring)->members);
    return set;
}

bool rings_changed_since(uint64_t time)
{
    return count > 1 || (first_change != NEVER && settled_at >= time);
}

uint64_t rings_first_change(void)
{
    return first_change;
}

uint64_t rings_version(void)
{
    return version;
}

size_t ring_list(const struct ring *ring, struct slice key, size_t *servers, size_t wanted)
{
    uint16_t places[MOST_SERVERS];
    size_t listed = placement_list(ring->built, key, places, wanted);
    for (size_t index = 0; index < listed; index++) {
        servers[index] = set_next(ring->members, 0);
        for (size_t skipped = places[index]; skipped > 0; skipped--)
            servers[index] = set_next(ring->members, servers[index] + 1);
    }
    return listed;
}

struct server_set ring_replicas(const struct ring *ring, struct slice key)
{
    size_t servers[MOST_SERVERS], listed = ring_list(ring, key, servers, ring->replicas);
    struct server_set set = {0};
    ARRAY_EACH (server, servers, listed)
        set = set_with(set, *server);
    return set;
}
