#include "proxy/refill.h"

#include <stdlib.h>

#include "base/memory.h"
#include "proxy/move.h"

#define REMEMBERED_KEYS 65536

void refill_open_window(struct server *server, const struct topology *topology)
{
    const struct config *config = topology->current.config;
    uint64_t window = 0;
    for (const struct pool_config *pool = config->pools; pool < config->pools + config->pool_count;
         pool++) {
        if (pool->replicas > 1 && pool->refill_window > window)
            window = pool->refill_window;
    }
    if (window > 0)
        server->refills_until = clock_milliseconds() + window;
}

static uint64_t window_of(const struct holders *holders, const struct holder *holder)
{
    return holder->role == ROLE_REPLICA && holder->is_live && holder != holders->primary
               ? holder->server->refills_until
               : 0;
}

bool refill_is_due(struct worker *worker, const struct holders *holders, struct slice key)
{
    uint64_t windows = 0;
    for (size_t index = 0; index < holders->count; index++)
        windows += window_of(holders, &holders->list[index]);
    /* Without meta commands the primary would not show the lifetime that a copy needs. */
    if (windows == 0 || holders->pool->refill_window == 0 ||
        !server_has(holders->primary->server, FEATURE_META))
        return false;
    if (worker->refilled == NULL)
        worker->refilled = memory_zeroed(REMEMBERED_KEYS, sizeof *worker->refilled);
    uint64_t hash = commons_hash(worker->commons, key);
    uint32_t *slot = &worker->refilled[hash % REMEMBERED_KEYS];
    uint32_t mark = (uint32_t)(hash >> 32) + (uint32_t)windows;
    bool is_new = *slot != mark;
    *slot = mark;
    return is_new;
}

void refill_start(struct worker *worker, const struct holders *holders, struct slice key)
{
    for (size_t index = 0; index < holders->count; index++) {
        if (window_of(holders, &holders->list[index]) != 0)
            move_repair_if_missing(worker, key, holders->list[index].server);
    }
}

void refill_keep_house(struct worker *worker)
{
    uint64_t now = clock_milliseconds();
    for (size_t index = 0; index < worker->topology->server_count; index++) {
        struct server *server = worker->topology->servers[index].server;
        uint64_t until = server->refills_until;
        if (until != 0 && until <= now)
            atomic_compare_exchange_strong(&server->refills_until, &until, 0);
    }
}
