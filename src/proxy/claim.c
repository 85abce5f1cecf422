#include "proxy/claim.h"

#include <inttypes.h>
#include <stdio.h>

#include "protocol/errors.h"

/* A Unix time in 1970. A twemproxy would close the connection on a negative number. */
#define EXPTIME_LONG_PAST (30 * 24 * 60 * 60 + 1)

/* The locks on a server that is down are out of reach, so its claims are waited for directly. */
static bool may_lead(const struct holders *holders)
{
    if (holders->primary == NULL)
        return true;
    for (const struct holder *holder = holders->list; holder < holders->primary; holder++) {
        if (holder->server->claims > 0)
            return false;
    }
    return server_state_takes_requests(holders->primary->server->state);
}

static void list_locks(struct claim *claim)
{
    const struct holders *holders = &claim->holders;
    claim->lock_count = 0;
    if (holders->primary == NULL)
        return;
    if (holders->next_primary != NULL &&
        !server_is_same(holders->next_primary, holders->primary->server))
        claim->locks[claim->lock_count++] = (struct lock){holders->next_primary};
    claim->locks[claim->lock_count++] = (struct lock){holders->primary->server};
}

bool claim_begin(struct claim *claim, struct worker *worker, struct slice key)
{
    struct commons *commons = worker->commons;
    claim->worker = worker;
    claim->key = key;
    claim->topology = topology_retain(worker->topology);
    claim->stamp = worker_begin_work(worker);
    claim->began = clock_milliseconds();
    holders_pin(&claim->holders, claim->topology, key, worker);
    list_locks(claim);
    /* Like every such counter, these rise before the state that they guard is read. */
    commons->claims++;
    if (claim->holders.primary != NULL)
        claim->holders.primary->server->claims++;
    if (commons->flushing > 0 || commons->version != worker->topology->version ||
        !may_lead(&claim->holders)) {
        claim_end(claim, (struct step_sender){0});
        return false;
    }
    snprintf(claim->lock_name, sizeof claim->lock_name, OWN_KEY_PREFIX "%016" PRIx64,
             hash_of(HASH_XXH3, key));
    return true;
}

uint64_t claim_lock_lifetime(const struct pool_config *pool)
{
    return (4 * pool_patience(pool) / SECOND_MS + 3) * SECOND_MS;
}

bool claim_has_time(const struct claim *claim)
{
    const struct pool_config *pool = claim->holders.pool;
    /* memcached may end a lifetime up to a second early. */
    return clock_milliseconds() - claim->began + 2 * pool_patience(pool) + SECOND_MS <
           claim_lock_lifetime(pool);
}

static struct message *classic_step(const struct claim *claim, enum verb verb, int32_t exptime,
                                    uint64_t cas)
{
    struct command command = {verb,
                              verbs[verb].traits,
                              .has_value = verbs[verb].syntax == SYNTAX_STORAGE,
                              .key = slice_of(claim->lock_name),
                              .exptime = exptime,
                              .number = cas};
    return step_command(claim->worker, &command, command.has_value ? SLICE("\r\n") : SLICE(""));
}

size_t claim_lock_requests(const struct claim *claim, struct lock *lock, struct message *steps[2])
{
    int32_t seconds = (int32_t)(claim_lock_lifetime(claim->holders.pool) / SECOND_MS);
    /* An ms for which there is no memory deletes the lock that somebody else holds. */
    lock->is_meta =
        server_has(lock->server, FEATURE_META_SET | FEATURE_CAS_DELETE | FEATURE_EVICTIONS);
    if (!lock->is_meta) {
        steps[0] = classic_step(claim, VERB_ADD, seconds, 0);
        steps[1] = classic_step(claim, VERB_GETS, 0, 0);
        return 2;
    }
    char flags[32];
    snprintf(flags, sizeof flags, "ME c T%" PRId32, seconds);
    steps[0] = step_meta(claim->worker, VERB_META_SET, slice_of(claim->lock_name), flags);
    return 1;
}

struct message *claim_lock_query(const struct claim *claim)
{
    return classic_step(claim, VERB_GETS, 0, 0);
}

void claim_note_lock(struct lock *lock, const struct step *step, const struct reply *reply)
{
    if (reply == NULL)
        return;
    /* It may be anybody's, so it is waited for like a dead proxy's. */
    if (slice_equal(reply_bytes(reply), SLICE(ERROR_OUTCOME_UNKNOWN)) &&
        step->message.verb != VERB_GETS)
        return;
    if (step->message.verb != VERB_GETS)
        lock->state = reply_is(reply, REPLY_ERRORS) ? LOCK_REFUSED
                      : reply_is(reply, REPLY_BIT(REPLY_STORED) | REPLY_BIT(REPLY_META_DONE))
                          ? LOCK_HELD
                          : LOCK_TAKEN;
    /* A full server refuses an `add` before it looks for the item. */
    else if (lock->state == LOCK_REFUSED && reply->kind == REPLY_VALUE)
        lock->state = LOCK_TAKEN;
    lock->cas = cas_in_reply(reply);
}

bool claim_regroup(struct claim *claim)
{
    struct holders found;
    holders_pin(&found, claim->topology, claim->key, claim->worker);
    if (found.primary == NULL || found.primary->server != claim->holders.primary->server) {
        holders_unpin(&found);
        return false;
    }
    holders_unpin(&claim->holders);
    holders_copy(&claim->holders, &found);
    return true;
}

/* By CAS, in case the lock has expired and is somebody else's by now. */
static void unlock(struct claim *claim, const struct lock *lock, struct step_sender sender)
{
    struct worker *worker = claim->worker;
    struct slice name = slice_of(claim->lock_name);
    if (lock->cas == 0) {
        step_send(worker, lock->server, sender, step_deleting(worker, name));
    } else if (lock->is_meta) {
        char flags[32];
        snprintf(flags, sizeof flags, "C%" PRIu64, lock->cas);
        step_send(worker, lock->server, sender, step_meta(worker, VERB_META_DELETE, name, flags));
    } else {
        /* This replaces it with an item that has expired, and reading that frees its memory. */
        step_send(worker, lock->server, sender,
                  classic_step(claim, VERB_CAS, EXPTIME_LONG_PAST, lock->cas));
        step_send(worker, lock->server, (struct step_sender){0},
                  classic_step(claim, VERB_GET, 0, 0));
    }
}

void claim_end(struct claim *claim, struct step_sender sender)
{
    for (size_t index = 0; index < claim->lock_count; index++) {
        if (claim->locks[index].state == LOCK_HELD)
            unlock(claim, &claim->locks[index], sender);
    }
    holders_unpin(&claim->holders);
    if (claim->holders.primary != NULL)
        claim->holders.primary->server->claims--;
    claim->worker->commons->claims--;
    worker_end_work(claim->worker, claim->stamp);
    topology_release(claim->topology);
}
