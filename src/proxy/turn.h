/*
 * One round of a move, under a claim. Each stage that has work costs one round trip:
 *
 *     lock      on the primary, and ask whether that has the item
 *     fetch     if not, from the next holder that has; the primary gets it by `add`
 *     apply     the riders' commands on the primary. Sets and deletes go to the other replicas at
 *               the same time; after anything else the item is read back
 *     spread    what was read back to the other replicas
 *     clean     delete the leftovers; along with `apply` if there is nothing to spread
 *
 * If the primary cannot be given the item (proxy/copying.h), the holder that has it takes the
 * primary's part in the last three stages. Whichever of the two it is, is the turn's *home*.
 *
 * No copy is made outside a claim, and a write is acknowledged only when every live holder has it
 * or has nothing. So a reader needs no lock: whatever it finds on a holder is fresh.
 */
#pragma once

#include "proxy/claim.h"
#include "proxy/rider.h"

enum turn_result {
    TURN_DONE,       /* its riders have been told */
    TURN_LOCKED_OUT, /* it took none */
    TURN_BROKEN,     /* the primary failed, or time ran out; `riders` has those not told */
};

struct turn;

/* Must call claim_end(). */
typedef void turn_callback(struct turn *turn, enum turn_result result);

struct turn {
    struct task task;
    void (*stage)(struct turn *turn); /* runs when no step is outstanding */
    turn_callback *ended;
    struct list *waiting;
    struct list riders;
    unsigned outstanding;
    size_t locks_asked;
    const struct holder *source; /* the last that was asked for the item */
    const struct holder *home;
    struct listed_item listed; /* if the mover is among the riders */
    feature_set needs;         /* of the riders' commands */
    int32_t exptime;           /* of the item at the home, if `knows_exptime` */
    uint64_t digest;           /* of that item, while others are compared with it */

    bool lost_primary;
    bool lost_another;
    bool has_writers;
    bool is_parallel;      /* every rider overwrites the item, and can do so on every replica */
    bool ignores_old_item; /* the first rider does */
    bool has_item;         /* the search for it is over */
    bool knows_exptime;
    bool has_fetched;
    bool has_written;  /* the riders' commands have been sent */
    bool is_committed; /* and so has all that the other replicas need */
    bool must_spread;
    bool sees_rival; /* the lock that this turn was refused is held by somebody else */
    bool had_rival;
    bool has_spread;
    bool has_counted; /* a copy */
    bool keeps_home;  /* it is a leftover, but the primary lacks its item */
    bool has_cleaned;

    struct claim claim;
};

/* Needs `turn->claim` begun. Once it has the lock, it takes its riders from `waiting`. */
void turn_start(struct turn *turn, struct list *waiting, turn_callback *ended);
