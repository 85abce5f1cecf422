/*
 * The data of a *write batch*: the pending writes of one key that are applied together, under one
 * key lock. The replicator owns it, replication/coordinator.h takes it through its stages, and it
 * never leaves its worker's thread.
 *
 * The batch's *home* is the holder on which its commands run. That is the primary, unless the
 * primary cannot be given the item. The *secondaries* are the other holders that must end up like
 * the home.
 */
#pragma once

#include "backend/journal.h"
#include "replication/key_lock.h"

/* What a key dump said about an item. Without meta commands, nothing else shows its lifetime. */
struct dump_entry {
    const struct server *server; /* NULL if there is no entry. */
    uint64_t cas;                /* The server's own number. */
    int32_t exptime;             /* As in a dumped_item. */
    bool is_refill;              /* The item is wanted for a refill, with or without an entry. */
    const struct server
        *target; /* The replica that the refill wants it on, if there is just one. */
};

/* A message that waits for its key's lock. It may also be a read, or have no command at all. */
struct pending_write {
    struct list node;
    struct message *message;
    struct write_batch *batch;
    struct dump_entry dumped;
    uint64_t since;     /* In milliseconds. */
    uint8_t reruns;     /* How often its outage has ended while it ran. */
    bool may_have_run;  /* The command may have run at the home. */
    struct reply reply; /* The home's. If it has a length, its bytes are a block. */
};

/* The stage that runs next, once no message is outstanding. See replication/coordinator.h. */
enum batch_stage {
    BATCH_LOCK,
    BATCH_FETCH,
    BATCH_READ_BACK,
    BATCH_CLEAN,
    BATCH_SEEK_RIVAL,
    BATCH_AWAIT_RIVAL,
    BATCH_DELETE_LATE,
    BATCH_REPLY,
};

enum item_search {
    ITEM_NOT_FOUND,
    ITEM_AT_HOME,
    ITEM_FETCHED,  /* The primary lacked the item, and was given the source's. */
    ITEM_NEEDLESS, /* The first command replaces the item whole. */
};

enum secondaries {
    SECONDARIES_UNCHANGED, /* Nothing so far shows that they differ from the home. */
    SECONDARIES_OUTDATED,
    SECONDARIES_UPDATED, /* All that they need has been sent. */
};

/* Whether the primary has lost the item between saying that it has it and running the commands. */
enum eviction {
    EVICTION_NONE,
    EVICTION_FOUND,
    EVICTION_HANDLED,
};

/* Whether the secondaries were given the result of the commands before the home has answered. */
enum prediction {
    PREDICTION_NONE,
    PREDICTION_SENT,
    PREDICTION_STORED, /* Some secondary has it. */
};

/* An item that is a number, as the last batch under the same lock has left it on the primary. */
struct known_count {
    bool is_known;
    int32_t exptime; /* That of a copy. */
    uint64_t flags;
    uint64_t value;
    uint64_t debt_changes; /* The fleets' count when the item was asked for. */
};

/* Another writer who was granted the lock that this batch was refused. */
enum rival {
    RIVAL_NONE,
    RIVAL_PRESENT,
    RIVAL_GONE,
};

/* Whether a fleet knows that the batch's writes have gone past a server. */
enum journalling {
    JOURNALLING_NEEDLESS,
    JOURNALLING_EARLY, /* The gate is to be read before the commands are sent, and again after. */
    JOURNALLING_BEGUN,
    JOURNALLING_DONE,
    JOURNALLING_FAILED,
};

enum batch_result {
    BATCH_DONE,      /* Its messages have finished. */
    BATCH_LOCK_BUSY, /* Another writer holds the key's lock. Nothing was written. */
    BATCH_ABORTED,   /* The home failed or time ran out. `writes` has the unfinished messages. */
};

struct write_batch {
    struct task task;
    struct thread_context *thread;
    /* Gets the result, and must call key_lock_end(). */
    void (*ended)(struct write_batch *batch, enum batch_result result);
    struct list *waiting; /* The queue from which the batch takes `writes` once it has the lock. */
    struct list writes;
    const size_t *key_count; /* The number of keys that this worker has queues for. */
    unsigned outstanding;
    size_t lock_items_asked;

    enum batch_stage stage;
    enum item_search item;
    enum secondaries secondaries;
    enum eviction eviction;
    enum prediction prediction;
    enum rival rival;
    enum journalling journalling;
    struct journal *journal;
    struct journal_write *journal_write; /* It is set until journalling is done or has failed. */

    const struct holder *source; /* The last holder that was asked for the item. */
    const struct holder *home;
    struct dump_entry dumped;
    feature_set needs;       /* What the commands need of a server. */
    int32_t exptime;         /* That of the item at the home, if `knows_exptime`. */
    uint64_t debt_changes;   /* The fleets' count when an item was last asked for. */
    uint64_t primary_outage; /* The next that the primary may have, as it was given a copy. */
    uint64_t digest;         /* That of the item at the home, while others are compared with it. */
    bool knows_exptime;
    bool has_writers;
    bool has_changed_item; /* Some command may have. */
    bool leaves_item;      /* The home is known to have an item after the commands. */
    bool has_seen_gate;    /* Some proxy has gone past a holder, in an outage that is news here. */
    bool is_copy_barred;   /* A fleet has forbidden some copy, or had it taken back. */
    bool is_copy_refused;  /* A server had no room for the lock, or for some copy. */
    bool keeps_home; /* The home is a leftover that must stay, as the primary lacks its item. */
    bool has_rejournalled; /* What was sent before that may have had no outage. */
    bool lost_home;
    bool lost_secondary;
    bool has_spread; /* Each of these three is something that must not be done twice. */
    bool has_cleaned;
    bool has_counted_copy;

    struct key_lock lock; /* From here on, the fields last from one batch to the next. */
    struct known_count count;
};

static inline struct pending_write *pending_at(struct list *node)
{
    return CONTAINER_OF(node, struct pending_write, node);
}

/* Whether the commands have been sent, and some of them may change the item. */
static inline bool batch_has_written(const struct write_batch *batch)
{
    return batch->has_writers && batch->lock.holders.primary != NULL && batch->stage > BATCH_FETCH;
}

/* A copy on a stand-in needs a hint to remove it, and only a write leaves one. */
static inline bool batch_is_secondary(const struct write_batch *batch, const struct holder *holder)
{
    return holder->is_live && holder != batch->home &&
           (holder->role == ROLE_REPLICA || (holder->role == ROLE_STAND_IN && batch->has_writers));
}
