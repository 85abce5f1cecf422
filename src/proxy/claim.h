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

enum lock_state {
    LOCK_TAKEN, /* by somebody else; or not yet asked for */
    LOCK_HELD,
    LOCK_REFUSED, /* nobody has it, and the server is too full to store it */
};

struct lock {
    struct server *server;
    uint64_t cas; /* 0 if it is unknown */
    enum lock_state state;
    bool is_meta;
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

/* Makes the steps that ask for one of its locks, and returns their number. Give each reply to
 * claim_note_lock(). */
size_t claim_lock_requests(const struct claim *claim, struct lock *lock, struct message *steps[2]);
void claim_note_lock(struct lock *lock, const struct step *step, const struct reply *reply);

/* A step that hits if somebody holds the lock on the server that it is sent to. */
struct message *claim_lock_query(const struct claim *claim);

/* How long a lock lasts if its holder dies, in milliseconds. */
uint64_t claim_lock_lifetime(const struct pool_config *pool);

/* Whether a command sent now will be answered, or time out, before the locks expire. */
bool claim_has_time(const struct claim *claim);

/* Finds the holders again. False if the primary has changed, which leaves them as they were. */
bool claim_regroup(struct claim *claim);

static inline unsigned claim_locks_held(const struct claim *claim)
{
    return (claim->lock_count > 0 && claim->locks[0].state == LOCK_HELD) +
           (claim->lock_count > 1 && claim->locks[1].state == LOCK_HELD);
}

/* Once the locks have been asked for: false if one was refused, so that no copy may be made. */
static inline bool claim_is_exclusive(const struct claim *claim)
{
    return claim_locks_held(claim) == claim->lock_count;
}

/* `sender` hears of the removal of each lock that is held. */
void claim_end(struct claim *claim, struct step_sender sender);
