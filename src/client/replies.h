/*
 * A client's reply slots, one for each request: answers fill them in any order, and replies leave
 * in request order. It runs on the worker's thread. A slot is freed when its reply leaves, which
 * may be during any call that can answer a request.
 *
 *     AWAITING --> FILLED --> (written and freed)
 *        ^  `----> DROPPED --.
 *        `-------------------'
 */
#pragma once

#include "client/client.h"

/* What one client's requests, replies and output may occupy before its input has to wait. */
#define CLIENT_BUDGET (2 * MIB)

enum slot_state {
    SLOT_AWAITING,
    SLOT_FILLED,  /* Its reply waits for the earlier ones. */
    SLOT_DROPPED, /* Its value was dropped to save memory, and will be fetched again. */
};

/* The slots of a multi-key get, or of a flush_all, form a *group* that ends with one line. */
struct reply_slot {
    struct request request;
    const char *refusal; /* The reply to give whatever the server says, or NULL. */
    char *reply;         /* A block, while the slot is filled. */
    uint32_t reply_length;
    uint32_t taken_at; /* By loop_tick(). */
    struct binary_tag tag;
    uint8_t state;
    bool noreply;
    bool quiet;
    bool failed; /* Its reply is an error. */
    bool in_group;
    bool ends_group;
    bool ends_batch; /* The client had sent nothing after it, so may be waiting for it. */
    bool refetched;
    bool has_won; /* The value that was dropped came with flag W. */
};

/* Accepts NULL, since the request is the slot's first field. */
static inline struct reply_slot *slot_of(struct request *request)
{
    return (struct reply_slot *)request;
}

static inline size_t replies_budget(const struct client *client)
{
    return thread_spare_memory(client->thread) > 0 ? CLIENT_BUDGET : MEMORY_ALLOWANCE;
}

/* Adds a slot to the end of the pipeline. The caller must give its request to the router. */
struct reply_slot *replies_add_slot(struct client *client, const struct command *command,
                                    struct slice value);

/* These answer `command` without a server, once the replies before it have gone out. */
void replies_say(struct client *client, const struct command *command, struct slice text);
void replies_refuse(struct client *client, const struct command *command, const char *error);

/* The callback of a client's pipeline. */
void replies_take_answer(struct request *request, enum outcome outcome, const struct reply *reply);

/* No key lock is taken while a client is flushing, which ends when it has nothing in flight. */
void replies_set_flushing(struct client *client, bool is_flushing);

/* Goes on after the output has drained, or the client has closed. */
void replies_resume(struct client *client);
