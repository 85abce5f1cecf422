/*
 * The sole right to change one key on all its holders, for a moment, among all workers and proxies.
 *
 * It rests on a lock item on the key's primary. While a ring change is announced it takes a second
 * one on the future primary, which is where proxies on the next step have theirs. Within this
 * process, counters keep the primary from changing under a claim: it waits for the claims of
 * earlier topologies and of servers that have since failed, and keeps those that it went past from
 * returning.
 */
#pragma once

#include "protocol/item.h"
#include "proxy/holders.h"
#include "proxy/step.h"

struct lock {
    struct server *server;
    uint64_t cas;
    bool is_held;
};

struct claim {
    struct worker *worker;
    struct slice key;
    struct topology *topology; /* one reference */
    uint32_t stamp;
    uint64_t began; /* milliseconds */
    struct lock locks[2];
    size_t lock_count; /* the primary's is the last */
    char lock_name[sizeof OWN_KEY_PREFIX + 16];
    struct holders holders;
};

/*
 * Needs worker_is_settled(). Finds the holders, and takes no lock yet. False if it is too early.
 * `key` is borrowed.
 */
bool claim_begin(struct claim *claim, struct worker *worker, struct slice key);

/* Asks for one of its locks; give the reply to claim_note_lock(). */
struct message *claim_lock_request(const struct claim *claim);
void claim_note_lock(struct lock *lock, const struct reply *reply);

/* How long a lock lasts if its holder dies, in milliseconds. */
uint64_t claim_lock_lifetime(const struct pool_config *pool);

/* Whether a command sent now will be answered, or time out, before the locks expire. */
bool claim_has_time(const struct claim *claim);

/* Finds the holders again. False if the primary has changed, which leaves them as they were. */
bool claim_regroup(struct claim *claim);

static inline unsigned claim_locks_held(const struct claim *claim)
{
    return (claim->lock_count > 0 && claim->locks[0].is_held) +
           (claim->lock_count > 1 && claim->locks[1].is_held);
}

/* `sender` hears of the removal of each lock that is held. */
void claim_end(struct claim *claim, struct step_sender sender);
