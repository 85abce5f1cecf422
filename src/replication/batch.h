/*
 * The data of a *write batch*: the pending writes of one key that are applied together, under one
 * key lock. The replicator owns it, replication/coordinator.h takes it through its states, and it
 * never leaves its worker's thread.
 *
 * The batch's *home* is the holder on which its commands run. That is the primary, unless the
 * primary cannot be given the item. The *secondaries* are the other holders that must end up like
 * the home.
 */
#pragma once

#include "backend/journal.h"
#include "replication/key_lock.h"

/* After these, a command has left the item as it was. */
#define REPLIES_WITHOUT_CHANGE                                                            \
    (REPLY_BIT(REPLY_NOT_STORED) | REPLY_BIT(REPLY_EXISTS) | REPLY_BIT(REPLY_NOT_FOUND) | \
     REPLY_BIT(REPLY_META_NOT_STORED) | REPLY_BIT(REPLY_META_EXISTS) |                    \
     REPLY_BIT(REPLY_META_MISS) | REPLY_BIT(REPLY_META_NOT_FOUND))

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
    bool was_requeued;  /* A batch has been aborted while it waited or ran. */
    bool may_have_run;  /* The command may have run at the home. */
    struct reply reply; /* The home's. If it has a length, its bytes are a block. */
};

/*
 * What the batch waits for. When its last message has finished, the coordinator takes the step that
 * follows that state; see replication/coordinator.h.
 */
enum batch_state {
    BATCH_LOCKING,
    BATCH_OPENING,      /* It asks whether the outage of the key's first server is still open. */
    BATCH_FETCHING,     /* It looks for the item on another holder, and gives it to the primary. */
    BATCH_APPLYING,     /* The commands run at the home, and the item is read back behind them. */
    BATCH_PREDICTING,   /* They run there, and the secondaries are given the likely result. */
    BATCH_EVICTED,      /* They have had no effect, since the primary had just lost the item. */
    BATCH_READING_BACK, /* It reads the item at the home once more. */
    BATCH_SPREADING,    /* The secondaries have been sent what they need. */
    BATCH_OUTWAITING, /* A full server has refused its lock, and may have granted it to a rival. */
    BATCH_CLEANING,   /* It deletes items that must not stay. */
    BATCH_VERIFYING,  /* It has been slow, and asks whether it still has its lock. */
    BATCH_CONFIRMING, /* It asks whether the outages that it has written to are still open. */
    BATCH_LATE,       /* One of those has ended while the commands ran. */
    /* The batch has ended. */
    BATCH_DONE,    /* Its messages have finished. */
    BATCH_BUSY,    /* Another writer holds the key's lock. Nothing was written. */
    BATCH_ABORTED, /* It could not go on. `writes` has the unfinished messages. */
};

/* What replication/copying.h knows of the item, and of the copies that it has made. */
struct copies {
    const struct holder *source;   /* The last holder that was asked for the item. */
    const struct server *found_on; /* Where the item was before the commands, or NULL. */
    const struct server *keeper;   /* A leftover that must stay, as the primary lacks its item. */
    struct dump_entry dumped;
    int32_t exptime;         /* That of the item at the home, if `knows_exptime`. */
    uint64_t debt_changes;   /* The fleets' count when an item was last asked for. */
    uint64_t asked_at;       /* When that was, in milliseconds. */
    uint64_t primary_outage; /* The next that the primary may have, as it was given a copy. */
    uint64_t digest;         /* That of the item at the home, while others are compared with it. */
    bool knows_exptime;
    bool is_read_again;
    bool has_seen_gate; /* Some proxy has gone past a holder, in an outage that is news here. */
    bool is_barred;     /* A fleet has forbidden some copy, or had it taken back. */
    bool is_refused;    /* A server had no room for the lock, or for some copy. */
    bool has_spread;    /* The secondaries have been given the commands' result once. */
    bool is_counted;    /* The statistics have this batch's copy. */
};

/* An item that is a number, as the last batch under the same lock has left it on the primary. */
struct known_count {
    bool is_known;
    bool is_stored;  /* Some secondary has taken the count that was predicted from it. */
    int32_t exptime; /* That of a copy. */
    uint64_t flags;
    uint64_t value;
    uint64_t debt_changes; /* The fleets' count when the item was asked for. */
};

/* How a fleet learns that the batch's writes go past a server. See replication/journalling.h. */
struct journalling {
    struct journal *journal;
    struct journal_write *write; /* It is NULL if none is needed, and once it has ended. */
    uint64_t opened_at;          /* When the gate was asked for before the commands, or 0. */
    bool has_failed;
    bool is_renewed; /* It was begun anew after the commands, which may have had no outage. */
};

struct write_batch {
    struct task task;
    struct thread_context *thread;
    /* It is called in one of the last three states, and must call key_lock_end(). */
    void (*ended)(struct write_batch *batch);
    struct list *waiting; /* The queue from which the batch takes `writes` once it has the lock. */
    struct list writes;
    const size_t *key_count; /* The number of keys that this worker has queues for. */

    enum batch_state state; /* Only batch_enter() changes it. */
    unsigned outstanding;
    unsigned regroups;
    unsigned lost_lock_queries;
    uint64_t slow_from; /* From this time on, its lock may have been lost and taken again. */
    /* A reply may ask for one of these, which happens once no message is outstanding. */
    bool must_abort;
    bool must_regroup; /* A secondary has failed, and another server is to take its place. */

    const struct holder *home;
    feature_set needs; /* What the commands need of a server. */
    bool has_writers;
    bool has_written;      /* Those have been sent. */
    bool has_changed_item; /* One of them may have. */
    bool leaves_item;      /* The home is known to have an item after them. */
    bool has_diverged; /* A secondary may differ from the home, and has been sent nothing for that.
                        */
    bool has_refetched;
    bool has_cleaned;
    struct copies copies;
    struct journalling journalling;

    struct key_lock lock; /* From here on, the fields last from one batch to the next. */
    struct known_count count;
};

/* Call before the messages of that state are sent, since one may be lost at once. */
static inline void batch_enter(struct write_batch *batch, enum batch_state state)
{
    batch->state = state;
}

static inline struct pending_write *pending_at(struct list *node)
{
    return CONTAINER_OF(node, struct pending_write, node);
}

static inline bool pending_writes(const struct pending_write *write)
{
    return (write->message->traits & TRAIT_WRITES) != 0;
}

/* A read or a repair in the same batch must not make a `set` depend on a copy, which may be barred.
 */
static inline bool batch_only_overwrites(const struct write_batch *batch)
{
    LIST_EACH (node, &batch->writes) {
        const struct pending_write *write = pending_at(node);
        if (pending_writes(write) && !(write->message->traits & TRAIT_OVERWRITES))
            return false;
    }
    return batch->has_writers;
}

static inline bool batch_has_any(const struct write_batch *batch,
                                 bool (*test)(const struct message *message))
{
    LIST_EACH (node, &batch->writes) {
        if (test(pending_at(node)->message))
            return true;
    }
    return false;
}

/* A copy on a stand-in needs a hint to remove it, and only a write leaves one. */
static inline bool batch_is_secondary(const struct write_batch *batch, const struct holder *holder)
{
    return holder->is_live && holder != batch->home &&
           (holder->role == ROLE_REPLICA || (holder->role == ROLE_STAND_IN && batch->has_writers));
}

/* A command that the source would refuse still runs on the primary, where it finds no item. If
 * it only reads, the source keeps the item. */
static inline void batch_stay_at_source(struct write_batch *batch)
{
    struct copies *copies = &batch->copies;
    if (server_has(copies->source->server, batch->needs & ~FEATURE_WIDE_FLAGS))
        batch->home = copies->source;
    if (batch->home == copies->source || !batch->has_writers)
        copies->keeper = copies->source->server;
    copies->found_on = batch->home->server;
}
