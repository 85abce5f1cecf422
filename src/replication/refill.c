#include "replication/refill.h"

#include "backend/own_commands.h"

#define REMEMBERED_KEYS 65536

static uint64_t window_of(const struct holder *holder)
{
    return holder->role == ROLE_REPLICA && holder->is_live ? holder->server->refills_until : 0;
}

bool refill_check(struct refill *refill, struct replicator *replicator,
                  const struct holders *holders, struct slice key)
{
    uint64_t windows = 0;
    HOLDERS_EACH (holder, holders)
        windows += window_of(holder);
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
        if (window_of(holder) != 0)
            replicator_check(replicator, holders->scope, holder->server,
                             own_inspect(&replicator->thread->loop.blocks, key, holder->server),
                             true);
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

/* Copying one key */

/* It is a block. */
struct key_refill {
    struct replicator *replicator;
    pool_scope scope;
    struct dump_entry dumped;
    message_callback *done;
    void *context;
};

bool refill_is_barred(const struct pool_config *pool, struct server *server)
{
    return pool->fleet != NULL && outages_facts(&server->outages, pool->fleet_id).is_behind;
}

static void finish(struct message *message, enum outcome outcome)
{
    struct key_refill *block = message->context, refill = *block;
    refill.replicator->background_repairs--;
    blocks_give(&refill.replicator->thread->loop.blocks, block, sizeof *block);
    message->context = refill.context;
    refill.done(message, outcome, NULL);
}

static void on_moved(struct message *message, enum outcome outcome, const struct reply *reply)
{
    finish(message, outcome);
}

static void on_inspected(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct key_refill *refill = message->context;
    if (outcome == OUTCOME_ANSWERED && !own_found_item(reply))
        replicator_move(refill->replicator, refill->scope, message->key, &refill->dumped, on_moved,
                        refill);
    else
        finish(message, outcome);
}

void refill_key(struct replicator *replicator, pool_scope scope, struct slice key,
                struct server *target, const struct dump_entry *dumped, message_callback *done,
                void *context)
{
    struct thread_context *thread = replicator->thread;
    struct key_refill *refill = blocks_take(&thread->loop.blocks, sizeof *refill);
    *refill = (struct key_refill){replicator, scope,
                                  dumped != NULL ? *dumped : (struct dump_entry){0}, done, context};
    refill->dumped.is_refill = true;
    refill->dumped.target = target;
    replicator->background_repairs++;
    if (target != NULL && dumped != NULL)
        backends_send(replicator->backends, target, own_inspect(&thread->loop.blocks, key, target),
                      on_inspected, refill);
    else
        replicator_move(replicator, scope, key, &refill->dumped, on_moved, refill);
}
