/* One request in the form that a server gets. It owns a copy of its bytes, so it can be resent. */
#pragma once

#include "net/buffer.h"
#include "protocol/cas.h"

struct message {
    struct message *next; /* in its link */
    struct slice key;     /* as memcached stores it */
    uint64_t stream_end;  /* how much of its link's output it takes to send it whole */
    uint32_t size;        /* of the allocation */
    uint32_t line_length; /* 0 for a retrieval, whose line is shared with its neighbours */
    uint32_t value_length;
    uint32_t lifetime_cap; /* seconds, or 0 */
    uint32_t queued_tick;
    uint32_t queued_at; /* by loop_tick() */
    int32_t exptime;
    uint16_t header_size; /* the line and the value follow */
    feature_set needs;    /* see command_needs() */
    uint8_t verb;
    uint8_t traits;
    uint8_t cas_order; /* an enum cas_order, for a message with `orders_cas` */
    uint8_t resends;   /* after an error for a get; such a message shares no line */
    bool shares_line;  /* with other retrievals */
    bool ends_line;    /* the last key of a retrieval line */
    bool needs_noop;   /* see command_needs_noop() */
    bool tagged;       /* its opaque is the proxy's, not the client's */
    bool has_binary_key;
    bool sends_cas;
    bool shows_cas;
    bool orders_cas; /* see cas_is_ordered_in_command() */
    bool is_step;    /* the worker's own, and not a client's request */
    bool was_sent;   /* set by link_abandon() */
};

/* It owns nothing. */
struct message_queue {
    struct message *first;
    struct message **end;
};

static inline void queue_init(struct message_queue *queue)
{
    *queue = (struct message_queue){.end = &queue->first};
}

static inline void queue_push(struct message_queue *queue, struct message *message)
{
    message->next = NULL;
    *queue->end = message;
    queue->end = &message->next;
}

static inline struct message *queue_pop(struct message_queue *queue)
{
    struct message *message = queue->first;
    queue->first = message->next;
    if (queue->first == NULL)
        queue->end = &queue->first;
    return message;
}

/*
 * Allocates `header_size` zeroed bytes that start with a message for the valid `command`. `value`
 * includes its terminator. `tag` should differ from that of other messages in flight.
 */
struct message *message_create(struct blocks *blocks, size_t header_size,
                               const struct command *command, struct slice value, uint32_t tag);

/* Another message with the same command, and a zeroed header of `header_size`. */
struct message *message_copy(struct blocks *blocks, size_t header_size,
                             const struct message *message);

static inline void message_free(struct blocks *blocks, struct message *message)
{
    blocks_give(blocks, message, message->size);
}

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

/* The command of a message that is no retrieval. It points into the message. */
struct command message_command(const struct message *message);

/* Has the CAS tokens of a new message, and of its reply, pass as they are. */
static inline void message_keep_tokens(struct message *message)
{
    message->sends_cas = message->shows_cas = message->orders_cas = false;
}

/* Appends a message that is no retrieval to `output`, for a server with that offset and features.
 */
void message_write(const struct message *message, uint64_t cas_offset, feature_set server,
                   struct buffer *output, struct blocks *blocks);

/* Starts the line of a retrieval, up to and including its key. */
char *message_put_retrieval(char *out, const struct message *message);

/* Whether the key of `next` may be added to the line that `first` started. */
static inline bool message_shares_line(const struct message *first, const struct message *next)
{
    return first->verb == next->verb && first->exptime == next->exptime &&
           first->lifetime_cap == next->lifetime_cap && (first->resends | next->resends) == 0;
}

/*
 * Whether `reply` can be the answer to a message that is no retrieval. If so, removes what the
 * proxy's tag added to it, by moving bytes within the reply's own memory.
 */
bool message_accept_reply(const struct message *message, struct reply *reply);
