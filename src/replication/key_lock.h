/*
 * The sole right to change one key on all its holders, for a moment, among all workers and proxies.
 * Each write batch has one, on its worker's thread. It holds the topology and keeps the key's
 * holders pinned until it ends.
 *
 * It rests on a lock item on the key's primary. While a ring change is announced it takes a second
 * one on the future primary, which is where proxies on the next step have theirs. Within this
 * process, counters keep the primary from changing under a lock: a new lock waits for those of
 * servers that have since failed, and the replicator waits for those of earlier layouts.
 */
#pragma once

#include "backend/backends.h"
#include "protocol/item.h"

enum lock_state {
    LOCK_BUSY, /* Another writer has the item, or it has not been asked for yet. */
    LOCK_HELD,
    LOCK_REFUSED, /* Nobody has the item, and the server is too full to store it. */
};

struct lock_item {
    struct server *server;
    uint64_t cas; /* It is 0 if it is unknown. */
    enum lock_state state;
    bool is_meta;
};

struct key_lock {
    struct backends *backends;
    struct slice key;
    struct topology *topology;
    struct lock_work work;
    uint64_t began; /* In milliseconds. */
    struct lock_item items[2];
    size_t item_count; /* The primary's item is the last. */
    size_t items_asked;
    bool is_likely_busy; /* The replicator sets this. Nothing else is then asked along with it. */
    bool may_have_rival; /* An item that was refused is somebody else's, or must be looked at. */
    bool has_had_rival;
    char name[sizeof OWN_KEY_PREFIX + 16];
    struct holders holders;
};

/*
 * Finds the holders of `key`, which is borrowed, but sends nothing. Returns false while a flush
 * runs, the worker's topology is outdated, or a failed primary of the key still has locks.
 */
bool key_lock_begin(struct key_lock *lock, struct backends *backends, pool_scope scope,
                    struct slice key);

/* Makes the messages that ask for `item`, and returns their number. */
size_t key_lock_ask(const struct key_lock *lock, struct lock_item *item, struct message *out[2]);

/* Call with the reply to each of those messages. */
void key_lock_note_reply(struct key_lock *lock, const struct message *message,
                         const struct reply *reply);

/* Makes a message that hits if somebody holds the lock on the server that it is sent to. */
struct message *key_lock_query(const struct key_lock *lock);

/* Whether the reply to that message leaves it possible that its item is still held. */
bool key_lock_is_shown(const struct key_lock *lock, const struct message *query,
                       const struct reply *reply);

/* Returns how long a lock lasts if its holder dies, in milliseconds. */
uint64_t key_lock_lifetime(const struct pool_config *pool);

/* Returns the time after which a write must not leave the proxy, as after a pause. */
uint64_t key_lock_last_sending(const struct key_lock *lock);

/* Whether a command that is sent now will be answered, or time out, before the lock expires,
 * and the proxy has not missed a ring change or a quarantine of its fleet since the lock was taken.
 */
bool key_lock_has_time(const struct key_lock *lock);

/*
 * Finds the holders again. If the lock would now rest on another server, other than in the place of
 * a future primary that has failed, it leaves them alone and returns false. So the server of each
 * item is always among the holders.
 */
bool key_lock_renew_holders(struct key_lock *lock);

static inline unsigned key_lock_items_held(const struct key_lock *lock)
{
    return (lock->item_count > 0 && lock->items[0].state == LOCK_HELD) +
           (lock->item_count > 1 && lock->items[1].state == LOCK_HELD);
}

/* Once every item has been asked for: false if one was refused, so that no copy may be made. */
static inline bool key_lock_is_exclusive(const struct key_lock *lock)
{
    return key_lock_items_held(lock) == lock->item_count;
}

/* Removes each item that is held, with a message that finishes at `done`. */
void key_lock_end(struct key_lock *lock, message_callback *done, void *context);
