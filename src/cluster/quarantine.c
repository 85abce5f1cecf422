#include "cluster/quarantine.h"

#include <stdlib.h>

#include "base/decimal.h"
#include "base/memory.h"

#define LONGEST_LIST 128
#define SAMPLED_KEYS 400
#define MOST_SAMPLES 20000

struct quarantine *quarantine_create(uint64_t mark, struct ring ring)
{
    size_t count = ring.config != NULL ? ring.pool->servers.count : 0;
    struct quarantine *quarantine = memory_zeroed(1, sizeof *quarantine + count);
    quarantine->mark = mark;
    if (ring.config != NULL)
        quarantine->ring = (struct ring){config_retain(ring.config), ring.pool};
    return quarantine;
}

void quarantine_free(struct quarantine *quarantine)
{
    if (quarantine != NULL)
        config_free(quarantine->ring.config);
    free(quarantine);
}

/* With zones a stand-in may be anywhere on the list. */
bool quarantine_covers(const struct quarantine *quarantine, struct slice key)
{
    const struct pool_config *pool = quarantine->ring.pool;
    if (pool == NULL || placement_has_zones(pool->placement))
        return true;
    uint16_t list[LONGEST_LIST];
    size_t intact = 0, listed = 0;
    for (size_t place = 0; intact < pool->replicas; place++) {
        if (place == listed)
            listed = placement_list(pool->placement, key, list, MIN(4 * place + 4, LONGEST_LIST));
        if (place == listed)
            return false;
        if (quarantine->fates[list[place]] == FATE_LOST)
            return true;
        intact += quarantine->fates[list[place]] == FATE_INTACT;
    }
    return false;
}

double quarantine_share(const struct quarantine *quarantine, size_t index)
{
    size_t owned = 0, covered = 0;
    for (uint64_t sample = 0;
         quarantine->ring.pool != NULL && sample < MOST_SAMPLES && owned < SAMPLED_KEYS; sample++) {
        char digits[DECIMAL_MAX_DIGITS];
        struct slice key = slice_between(digits, decimal_put(digits, sample));
        if (placement_owner(quarantine->ring.pool->placement, key) != index)
            continue;
        owned++;
        covered += quarantine_covers(quarantine, key);
    }
    return owned > 0 ? (double)covered / (double)owned : 1;
}
