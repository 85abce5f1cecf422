/* Somebody who waits for a move of a key, or for the hot cache to fetch it. */
#pragma once

#include "base/list.h"
#include "proxy/message.h"

enum outcome {
    OUTCOME_DONE,
    OUTCOME_NO_SERVER,
    OUTCOME_NO_QUORUM,
    OUTCOME_UNKNOWN,  /* its command may have run */
    OUTCOME_DECLINED, /* by the hot cache: ask the servers */
};

/* What a key dump said about an item. For a server without meta commands, nothing else shows its
 * lifetime. */
struct listed_item {
    const struct server *server; /* NULL if there is no such item */
    uint64_t cas;                /* the server's own number */
    int32_t exptime;             /* as in a dumped_item */
};

/* Embedded in its owner, who must stay until `done`. Set the first three fields. */
struct rider {
    /* Called once. `reply` is borrowed; NULL unless the command got one. */
    void (*done)(struct rider *rider, enum outcome outcome, const struct reply *reply);
    const struct message *message;    /* its command; NULL to only put the item where it belongs */
    const struct listed_item *listed; /* NULL unless it is the background mover */

    struct list node;
    uint64_t since;     /* milliseconds */
    bool may_have_run;  /* on the primary */
    struct reply reply; /* from there; if it has a length, its bytes are a block */
};

static inline struct rider *rider_at(struct list *node)
{
    return CONTAINER_OF(node, struct rider, node);
}

static inline uint8_t rider_traits(const struct rider *rider)
{
    return rider->message != NULL ? rider->message->traits : 0;
}

static inline bool rider_ignores_old_item(const struct rider *rider)
{
    return (rider_traits(rider) & TRAIT_OVERWRITES) && rider->message->value_length > 0;
}
