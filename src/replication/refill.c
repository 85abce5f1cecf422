#include "replication/refill.h"

#define REMEMBERED_KEYS 65536

static uint64_t window_of(const struct holders *holders, const struct holder *holder)
{
    return holder->role == ROLE_REPLICA && holder->is_live && holder != holders->primary
               ? holder->server->refills_until
               : 0;
}

bool refill_check(struct refill *refill, struct replicator *replicator,
                  const struct holders *holders, struct slice key)
{
    uint64_t windows = 0;
    HOLDERS_EACH (holder, holders)
        windows += window_of(holders, holder);
    /* Without meta commands the primary would not show the lifetime that a copy needs. */
    if (windows == 0 || holders->pool->refill_window == 0 || !holders_have_live_replica(holders) ||
        !server_has(holders->primary->server, FEATURE_META))
        return true;
    if (refill->checked == NULL)
        refill->checked = memory_zeroed(REMEMBERED_KEYS, sizeof *refill->checked);
    uint64_t hash = cluster_hash(replicator->thread->cluster, key);
    uint32_t *slot = &refill->checked[hash % REMEMBERED_KEYS];
    uint32_t tag = (uint32_t)(hash >> 32) + (uint32_t)windows;
    if (*slot == tag)
        return true;
    *slot = tag;
    if (!replicator_has_room(replicator))
        return false;
    HOLDERS_EACH (holder, holders) {
        if (window_of(holders, holder) != 0)
            replicator_repair_if_missing(replicator, key, holder->server);
    }
    return true;
}

void refill_close_windows(const struct topology *topology)
{
    uint64_t now = clock_milliseconds();
    ARRAY_EACH (entry, topology->servers, topology->server_count) {
        struct server *server = entry->server;
        uint64_t until = server->refills_until;
        if (until != 0 && until <= now)
            atomic_compare_exchange_strong(&server->refills_until, &until, 0);
    }
}
