/*
 * One command in the form that a server gets, and the one way to ask anything of a server. Its
 * sender sets `done` and hands it down: to the router, the replicator, the hot cache or a
 * connection. Whoever has it last calls message_finish(), on the sender's thread.
 *
 * A message owns a copy of its bytes, so it can be sent again. A client's message is embedded in
 * its request, and the proxy's own ones (backend/own_commands.h) free themselves when they finish.
 */
#pragma once

#include "cluster/thread_context.h"
#include "net/buffer.h"
#include "protocol/cas.h"

enum outcome {
    OUTCOME_ANSWERED,
    OUTCOME_PARTIAL,   /* This is one STAT line of a `stats`, and the message is not finished. */
    OUTCOME_LOST,      /* Its connection failed or its server is out. See `was_sent`. */
    OUTCOME_TIMED_OUT, /* It was lost because its server was marked down for a timeout. */
    OUTCOME_NO_SERVER, /* No server can take it, or the thread is stopping. */
    OUTCOME_NO_QUORUM,
    OUTCOME_CUT_OFF,  /* See backend/passage.h. It was not sent. */
    OUTCOME_UNKNOWN,  /* It may have run, and must not run twice. */
    OUTCOME_OUTDATED, /* The item that a read has found is too old, so it misses. */
    OUTCOME_DECLINED, /* The hot cache cannot answer it after all. */
};

static inline bool outcome_is_failure(enum outcome outcome, const struct reply *reply)
{
    return outcome == OUTCOME_ANSWERED ? reply != NULL && reply_is(reply, REPLY_ERRORS)
                                       : outcome != OUTCOME_OUTDATED;
}

struct message;

/* `reply` is borrowed. It is NULL for a failure, a retrieval that missed, and a quiet `ma`. */
typedef void message_callback(struct message *message, enum outcome outcome,
                              const struct reply *reply);

struct message {
    struct message *next;   /* In the queue that holds it. */
    message_callback *done; /* The proxy's own messages may have none. */
    void *context;          /* For `done`. */
    struct server *server;  /* The one that it was last given to. */
    struct slice key;       /* As memcached stores it. */
    union {
        uint64_t stream_end; /* How much of a connection's output it takes to send it whole. */
        uint64_t joined_at;  /* When it began to wait for the hot cache, in milliseconds. */
    };
    struct work work;     /* Only a request that is on a connection has a stamp. */
    uint32_t size;        /* Of the allocation. */
    uint32_t line_length; /* It is 0 for a retrieval, whose line is shared with its neighbours. */
    uint32_t value_length;
    uint32_t lifetime_cap; /* In seconds, or 0 for none. */
    uint32_t queued_tick;  /* By its connection's watchdog. */
    uint32_t queued_at;    /* By loop_tick(). */
    uint32_t send_by;      /* Unless it is 0, the message is lost once the low bits of the clock's
                              milliseconds pass it. */
    uint32_t scope;        /* The pool_scope of its key, for whoever finds its holders. */
    int32_t exptime;
    uint16_t header_size; /* The line and the value follow at this offset. */
    feature_set needs;    /* See command_needs(). */
    uint8_t verb;
    uint8_t traits;
    uint8_t cas_order; /* An enum cas_order, for a message with `orders_cas`. */
    uint8_t resends;   /* How often a server has dropped its reply. It then shares no line. */
    bool shares_line;  /* Its line has the keys of other retrievals too. */
    bool ends_line;    /* It is the last key of a retrieval line. */
    bool needs_noop;   /* See command_needs_noop(). */
    bool tagged;       /* Its opaque is the proxy's, not the client's. */
    bool has_binary_key;
    bool sends_cas;
    bool shows_cas;
    bool orders_cas; /* See cas_is_ordered_in_command(). */
    bool is_own;
    bool is_clients; /* It is the proxy's own copy of a client's command, for a batch's home. */
    bool is_survey;  /* See recovery/survey.h. It does not count in its server's figures. */
    bool was_locked; /* A copy of it was sent under a key lock, which `server` and `queued_at` are
                        of. */
    bool was_sent;   /* It was lost after the server may have got it. */
};

/* A queue holds messages but does not own them. */
struct message_queue {
    struct message *first;
    struct message **end;
};

static inline void message_queue_init(struct message_queue *queue)
{
    *queue = (struct message_queue){.end = &queue->first};
}

static inline void message_queue_push(struct message_queue *queue, struct message *message)
{
    message->next = NULL;
    *queue->end = message;
    queue->end = &message->next;
}

static inline struct message *message_queue_pop(struct message_queue *queue)
{
    struct message *message = queue->first;
    queue->first = message->next;
    if (queue->first == NULL)
        queue->end = &queue->first;
    return message;
}

/*
 * Allocates `header_size` zeroed bytes that start with a message. `value` may lack its
 * terminator.
 */
struct message *message_create(struct blocks *blocks, size_t header_size,
                               const struct command *command, struct slice value);

/* Returns one of the proxy's own messages with the same command. */
struct message *message_copy(struct blocks *blocks, const struct message *message);

static inline void message_free(struct blocks *blocks, struct message *message)
{
    blocks_give(blocks, message, message->size);
}

static inline void message_finish(struct blocks *blocks, struct message *message,
                                  enum outcome outcome, const struct reply *reply)
{
    bool is_own = message->is_own;
    if (message->done != NULL)
        message->done(message, outcome, reply);
    if (is_own)
        message_free(blocks, message);
}

/* Finishes `first` and all that follow it, without replies. */
void message_fail_all(struct blocks *blocks, struct message *first, enum outcome outcome);

static inline bool message_is_retrieval(const struct message *message)
{
    return verbs[message->verb].syntax == SYNTAX_RETRIEVAL;
}

/* Whether it is a classic command that changes a value and leaves the item's lifetime as it is. */
static inline bool message_keeps_lifetime(const struct message *message)
{
    return message->verb == VERB_APPEND || message->verb == VERB_PREPEND ||
           verbs[message->verb].syntax == SYNTAX_ARITHMETIC;
}

/*
 * Whether it is a write that depends on the item, such as `add`, `incr` or `touch`. Any other write
 * shows that the item is outdated, even if it is refused.
 */
static inline bool message_is_conditional(const struct message *message)
{
    return (message->traits & TRAIT_ONCE) ||
           ((message->traits & TRAIT_WRITES) && !(message->traits & TRAIT_OVERWRITES) &&
            message->verb != VERB_META_DELETE);
}

static inline bool message_invalidates(const struct message *message)
{
    return (message->traits & TRAIT_WRITES) && !message_is_conditional(message);
}

/* Whether it is a `delete`, or an `md` that removes the item whatever that is. */
static inline bool message_deletes(const struct message *message)
{
    return (message->traits & TRAIT_OVERWRITES) && message->value_length == 0;
}

/* Whether it is a `ms` with one of the modes that `letters` has, in upper case. */
bool message_has_mode(const struct message *message, const char *letters);

static inline bool message_appends(const struct message *message)
{
    return message->verb == VERB_APPEND || message->verb == VERB_PREPEND ||
           message_has_mode(message, "AP");
}

static inline bool message_adds(const struct message *message)
{
    return message->verb == VERB_ADD || message_has_mode(message, "E");
}

/* Returns its command, which points into the message. */
struct command message_command(const struct message *message);

/* Returns the value that it stores, without the terminator. */
struct slice message_value(const struct message *message);

/* Makes the CAS tokens in a new message and in its reply the server's own numbers. */
static inline void message_keep_tokens(struct message *message)
{
    message->sends_cas = message->shows_cas = message->orders_cas = false;
}

/* Appends a message that is no retrieval to `output`, worded for that server. */
void message_write(const struct message *message, uint64_t cas_offset, feature_set server,
                   struct buffer *output, struct blocks *blocks);

/* Starts the line of a retrieval, up to and including its key. */
char *message_put_retrieval(char *out, const struct message *message);

/*
 * Whether `reply` can be the answer to a message that is no retrieval. If so, removes what the
 * proxy's tag added to it, by moving bytes within the reply's own memory.
 */
bool message_accept_reply(const struct message *message, struct reply *reply);
