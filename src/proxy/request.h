/*
 * One key's part of a client's command, from intake to delivery. A multi-key get is a group of
 * requests, one per key, and so is flush_all, one per server.
 *
 * The client's queue owns it. While in flight it is also in one link.
 */
#pragma once

#include "base/list.h"
#include "proxy/message.h"

/* When a whole pool is frozen, a request should not wait for each server in turn. */
#define MOST_TIMEOUTS 2

enum request_state {
    REQUEST_IN_FLIGHT,
    REQUEST_ANSWERED, /* its reply waits for its turn */
    REQUEST_SHELVED,  /* its value was dropped to save memory, and will be fetched again */
};

struct request {
    struct message message;
    struct client *client;
    struct request *next; /* in the client's queue */
    struct detour *detour;
    struct transit *transit;
    const char *refusal; /* the reply to give, whatever the server says */
    char *reply;         /* a block, while answered */
    uint32_t reply_length;
    uint32_t sequence;
    uint32_t taken_at;   /* by loop_tick() */
    uint32_t work_stamp; /* while it is on a link; otherwise 0 */
    uint8_t state;
    uint8_t timeouts;
    bool noreply;
    bool quiet;
    bool failed; /* its reply is an error */
    bool in_group;
    bool ends_group;
    bool ends_batch; /* the client had sent nothing after it, so may be waiting for it */
    bool refetched;
};

static inline struct request *request_of(struct message *message)
{
    return CONTAINER_OF(message, struct request, message);
}
