/* The single commands of a move, and what their replies showed. Only for move.c. */
#pragma once

#include "proxy/move.h"

enum step_kind {
    STEP_LOCK,
    STEP_READ,
    STEP_ADD,
    STEP_REMOVE,
    STEP_CHECK_LOCK,
    STEP_OTHER,
};

struct step {
    struct message message;
    struct move *move; /* NULL if nobody waits for it */
    enum step_kind kind;
};

/* What the steps on the current source have found. */
struct findings {
    bool lost; /* one got no answer */
    bool has_lock;
    bool has_item;
    bool was_added;
    bool was_removed;
    bool has_changed; /* since it was read */
    uint64_t cas;
    uint64_t first_holder; /* 1 + the CAS of the lock, when it was first seen */
    uint64_t holder;       /* the same, now; 0 if it is free */
    struct message *copy;
};

struct move {
    struct task task;
    void (*stage)(struct move *move); /* runs when no step is outstanding */
    struct worker *worker;
    enum move_purpose purpose;
    move_callback *done; /* NULL once called */
    move_shortcut *shortcut;
    void *context;

    struct server *owner; /* NULL if the key cannot be copied now, or must not be */
    struct server *sources[MOST_HOLDERS + 1];
    size_t source_count;
    size_t source_index;
    const struct server *writer; /* of a sweep, for comparing only; otherwise NULL */
    bool has_discarded;
    bool has_slot;
    bool is_counted; /* in the worker's changes, under `stamp` */
    uint32_t stamp;
    uint32_t epoch;
    uint32_t flushes;
    uint64_t timeout;
    uint64_t started;
    uint64_t deadline;
    uint64_t locked_at;

    unsigned outstanding;
    struct findings found;
    struct slice key;
    char key_bytes[KEY_MAX_LENGTH];
    char lock[sizeof OWN_KEY_PREFIX + 16];
};

static inline struct blocks *blocks_of(const struct move *move)
{
    return &move->worker->loop.blocks;
}

static inline struct server *source_of(const struct move *move)
{
    return move->sources[move->source_index];
}

/* For step_send_message(), or else message_free(). */
struct message *step_create(struct move *move, enum step_kind kind, const struct command *command,
                            struct slice value);

/* The step is lost if the server takes no requests. The move's task runs after its last step. */
void step_send_message(struct move *move, struct server *server, struct message *message);

/* A meta command; an ms stores an empty value. */
void step_send(struct move *move, struct server *server, enum step_kind kind, enum verb verb,
               struct slice key, const char *flags);
