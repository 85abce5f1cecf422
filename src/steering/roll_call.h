/*
 * Has every proxy of a fleet say how it is. The asker raises a serial in the record, which all read
 * anyway, so this costs nothing while nobody asks. A proxy that sees a new serial answers once, on
 * its first two anchors. There it draws a number from a counter, and stores its answer under that
 * number for half a minute. The asker reads the counters of its first servers until they stop
 * rising, and fetches the answers. Those are hostile input, and this module only carries them.
 * steering/steering.h owns the state, and calls this after each round.
 */
#pragma once

#include <stdio.h>

#include "fleet/fleet.h"

#define ROLL_CALL_LONGEST_MS 4000
#define ROLL_CALL_MOST_PROXIES 4096
#define ROLL_CALL_LARGEST_ANSWER (16 * KIB)
#define ROLL_CALL_SOURCES 8

/* Writes at most ROLL_CALL_LARGEST_ANSWER bytes. */
typedef void answer_writer(FILE *out, const struct fleet *fleet, void *context);

struct roll_answer {
    uint64_t proxy; /* A random number, since pods may share a host name and a pid. */
    struct slice text;
};

/* One server on which the asker looks for answers. */
struct roll_source {
    struct roll_call *call;
    uint64_t server;
    size_t outstanding;
    size_t count;   /* Its counter. */
    size_t fetched; /* How many of the numbers up to that have been read. */
    bool *is_fetched;
};

enum roll_stage {
    ROLL_IDLE,
    ROLL_WANTED, /* It begins once this proxy follows the record. */
    ROLL_GATHERING,
};

/* Start from zero, with `fleet` set. It must last for as long as the fleet's contacts. */
struct roll_call {
    struct fleet *fleet;
    bool knows_serial;
    uint64_t answered; /* The serial that this proxy has last seen, and its answer to that. */
    struct slice own;

    enum roll_stage stage;
    uint64_t serial;
    uint64_t first_serial;
    uint64_t quiet_at; /* It ends then, unless more answers turn up. */
    struct roll_source sources[ROLL_CALL_SOURCES];
    struct roll_answer *answers;
    size_t answer_count;
};

/* What may have kept proxies off the list. */
struct roll_gaps {
    bool has_older_release;
    bool is_unfinished;
    bool has_lost_answers;    /* More numbers were drawn on some server than there are answers. */
    bool lacks_first_servers; /* The asker can read neither of those on which most answer. */
};

/* If `write` is NULL, this proxy does not answer. */
void roll_call_follow(struct roll_call *call, answer_writer *write, void *context);

/* Drops any earlier answers. The stage returns to ROLL_IDLE once all seem to be there. */
void roll_call_begin(struct roll_call *call);

struct roll_gaps roll_call_gaps(const struct roll_call *call);

/* Stops gathering, and frees the answers. */
void roll_call_end(struct roll_call *call);

void roll_call_free(struct roll_call *call);
