/* One request in the form that a server gets. It owns a copy of its bytes, so it can be resent. */
#pragma once

#include "net/buffer.h"
#include "protocol/command.h"
#include "protocol/reply.h"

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
    uint8_t verb;
    uint8_t traits;
    bool ends_line;  /* the last key of a retrieval line */
    bool needs_noop; /* see command_needs_noop() */
    bool tagged;     /* its opaque is the proxy's, not the client's */
    bool has_binary_key;
    bool sends_cas;
    bool shows_cas;
    bool is_step;  /* the worker's own, and not a client's request */
    bool was_sent; /* set by link_abandon() */
};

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

/* The command of a message that is no retrieval. It points into the message. */
struct command message_command(const struct message *message);

/* Appends a message that is no retrieval to `output`, for the server with that offset. */
void message_write(const struct message *message, uint64_t cas_offset, struct buffer *output,
                   struct blocks *blocks);

/* Starts the line of a retrieval, up to and including its key. */
char *message_put_retrieval(char *out, const struct message *message);

/* Whether the key of `next` may be added to the line that `first` started. */
static inline bool message_shares_line(const struct message *first, const struct message *next)
{
    return first->verb == next->verb && first->exptime == next->exptime &&
           first->lifetime_cap == next->lifetime_cap;
}

/*
 * Whether `reply` can be the answer to a message that is no retrieval. If so, removes what the
 * proxy's tag added to it, by moving bytes within the reply's own memory.
 */
bool message_accept_reply(const struct message *message, struct reply *reply);
