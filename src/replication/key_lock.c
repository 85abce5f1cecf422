#include "replication/key_lock.h"

#include "backend/own_commands.h"
#include "base/decimal.h"

/* The lock items on a server that is down are out of reach, so its count is waited for instead. */
static bool primary_is_clear(const struct holders *holders)
{
    if (holders->primary == NULL)
        return true;
    for (const struct holder *holder = holders->list; holder < holders->primary; holder++) {
        if (holder->server->key_locks > 0)
            return false;
    }
    return server_state_takes_requests(holders->primary->server->state);
}

/* Proxies of other releases use the same name: the prefix and 16 hexadecimal digits. */
static void name_lock(struct key_lock *lock)
{
    uint64_t hash = hash_of(HASH_XXH3, lock->key);
    char *out = slice_put(lock->name, SLICE(OWN_KEY_PREFIX));
    for (int shift = 60; shift >= 0; shift -= 4)
        *out++ = "0123456789abcdef"[hash >> shift & 15];
    *out = '\0';
}

bool key_lock_begin(struct key_lock *lock, struct backends *backends, pool_scope scope,
                    struct slice key)
{
    struct thread_context *thread = backends->thread;
    struct holders *holders = &lock->holders;
    lock->backends = backends;
    lock->key = key;
    lock->topology = topology_retain(thread->topology);
    backends_begin_lock(backends, &lock->work, scope, key);
    lock->began = clock_milliseconds();
    lock->item_count = lock->items_asked = 0;
    lock->may_have_rival = lock->has_had_rival = false;
    backends_find_holders(backends, holders, lock->topology, scope, key, true);
    /* Like every such counter, these rise before the state that they guard is read. */
    thread->cluster->key_locks++;
    thread->cluster->clients_key_locks += !holders->pool->is_only_mirror;
    if (holders->primary != NULL) {
        struct server *primary = holders->primary->server;
        primary->key_locks++;
        if (holders->next_primary != NULL && !server_is_same(holders->next_primary, primary))
            lock->items[lock->item_count++] = (struct lock_item){holders->next_primary};
        lock->items[lock->item_count++] = (struct lock_item){primary};
    }
    if (thread->cluster->flushes_running > 0 ||
        thread->cluster->version != thread->topology->version || !primary_is_clear(holders)) {
        key_lock_end(lock, NULL, NULL);
        return false;
    }
    name_lock(lock);
    return true;
}

uint64_t key_lock_lifetime(const struct pool_config *pool)
{
    return (4 * pool_patience(pool) / SECOND_MS + 3) * SECOND_MS;
}

/* memcached may end a lifetime up to a second early. */
uint64_t key_lock_last_sending(const struct key_lock *lock)
{
    const struct pool_config *pool = lock->holders.pool;
    return lock->began + key_lock_lifetime(pool) - SECOND_MS - pool_patience(pool);
}

bool key_lock_has_time(const struct key_lock *lock)
{
    if (lock->topology->version < lock->backends->thread->cluster->fleets.lapse_version ||
        holders_predate_quarantine(&lock->holders))
        return false;
    return clock_milliseconds() + pool_patience(lock->holders.pool) < key_lock_last_sending(lock);
}

static struct message *classic(const struct key_lock *lock, enum verb verb, int32_t exptime,
                               uint64_t cas)
{
    return own_classic(&lock->backends->thread->loop.blocks, verb, slice_of(lock->name), exptime,
                       cas);
}

static struct message *meta(const struct key_lock *lock, enum verb verb, const char *flags,
                            uint64_t number)
{
    char text[48];
    *decimal_put(slice_put(text, slice_of(flags)), number) = '\0';
    return own_meta(&lock->backends->thread->loop.blocks, verb, slice_of(lock->name), text);
}

struct message *key_lock_query(const struct key_lock *lock)
{
    return classic(lock, VERB_GETS, 0, 0);
}

bool key_lock_is_shown(const struct key_lock *lock, const struct message *query,
                       const struct reply *reply)
{
    uint64_t cas = lock->items[lock->items[0].server != query->server].cas;
    return reply != NULL && (reply->kind != REPLY_VALUE || cas == 0 || cas_in_reply(reply) == cas);
}

size_t key_lock_ask(const struct key_lock *lock, struct lock_item *item, struct message *out[2])
{
    uint64_t seconds = key_lock_lifetime(lock->holders.pool) / SECOND_MS;
    /* An ms for which there is no memory deletes the item that somebody else holds. */
    item->is_meta = item->server->is_sure_to_evict &&
                    server_has(item->server, FEATURE_META_SET | FEATURE_CAS_DELETE);
    uint32_t owner = cluster_lock_owner(lock->backends->thread->cluster);
    if (item->is_meta) {
        char flags[24];
        *slice_put(decimal_put(slice_put(flags, SLICE("ME c F")), owner), SLICE(" T")) = '\0';
        out[0] = meta(lock, VERB_META_SET, flags, seconds);
        return 1;
    }
    struct command add = {VERB_ADD,       verbs[VERB_ADD].traits,      .key = slice_of(lock->name),
                          .flags = owner, .exptime = (int32_t)seconds, .has_value = true};
    out[0] = own_command(&lock->backends->thread->loop.blocks, &add, SLICE("\r\n"));
    out[1] = key_lock_query(lock);
    return 2;
}

void key_lock_note_reply(struct key_lock *lock, const struct message *message,
                         const struct reply *reply)
{
    struct lock_item *item = &lock->items[lock->items[0].server != message->server];
    /* After an unknown outcome the item may be anybody's, so it counts as busy until it expires. */
    if (reply == NULL || (message->verb != VERB_GETS &&
                          slice_equal(reply_bytes(reply), SLICE(ERROR_OUTCOME_UNKNOWN))))
        return;
    if (message->verb != VERB_GETS)
        item->state = reply_is(reply, REPLY_ERRORS) ? LOCK_REFUSED
                      : reply_is(reply, REPLY_BIT(REPLY_STORED) | REPLY_BIT(REPLY_META_DONE))
                          ? LOCK_HELD
                          : LOCK_BUSY;
    /* A full server refuses an `add` before it looks for the item. */
    else if (item->state == LOCK_REFUSED && reply->kind == REPLY_VALUE)
        item->state = LOCK_BUSY;
    item->cas = cas_in_reply(reply);
}

/* The future primary may fail under a lock. But one that returns has no item of this lock. */
static bool has_same_primaries(const struct holders *before, struct holders *found)
{
    if (found->primary == NULL || found->primary->server != before->primary->server)
        return false;
    if (found->next_primary == before->next_primary)
        return true;
    const struct holder *former = holders_get(found, before->next_primary);
    return former != NULL && !former->is_live;
}

bool key_lock_renew_holders(struct key_lock *lock)
{
    struct holders found;
    backends_find_holders(lock->backends, &found, lock->topology, lock->holders.scope, lock->key,
                          true);
    bool is_same = has_same_primaries(&lock->holders, &found);
    holders_unpin(is_same ? &lock->holders : &found);
    if (is_same)
        holders_copy(&lock->holders, &found);
    return is_same;
}

/* It goes by CAS value, in case the item has expired and is somebody else's by now. */
static struct message *removal_of(const struct key_lock *lock, const struct lock_item *item)
{
    return item->cas == 0  ? classic(lock, VERB_DELETE, 0, 0)
           : item->is_meta ? meta(lock, VERB_META_DELETE, "C", item->cas)
                           : classic(lock, VERB_CAS, EXPTIME_LONG_PAST, item->cas);
}

void key_lock_end(struct key_lock *lock, message_callback *done, void *context)
{
    struct backends *backends = lock->backends;
    ARRAY_EACH (item, lock->items, lock->item_count) {
        if (item->state != LOCK_HELD)
            continue;
        backends_send(backends, item->server, removal_of(lock, item), done, context);
        /* A `cas` leaves an item that has expired, and reading that frees its memory. */
        if (item->cas != 0 && !item->is_meta)
            backends_send(backends, item->server, classic(lock, VERB_GET, 0, 0), NULL, NULL);
    }
    holders_unpin(&lock->holders);
    if (lock->holders.primary != NULL)
        lock->holders.primary->server->key_locks--;
    backends->thread->cluster->clients_key_locks -= !lock->holders.pool->is_only_mirror;
    backends->thread->cluster->key_locks--;
    backends_end_lock(backends, &lock->work);
    topology_release(lock->topology);
}
