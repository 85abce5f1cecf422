/*
 * A fleet's *record*: its rings, and what each server is owed. Every server keeps a copy as text,
 * and any two copies of one origin merge to the same result in any order. This module does no I/O,
 * and treats the text as hostile. The control thread uses it, and a record owns all it points to.
 *
 *     mcring-fleet 1
 *     origin ORIGIN GENERATION
 *     current ID RING                  RING is as in config/ring.h
 *     announced ID RING                at most one
 *     former ID RING                   the newest first
 *     proposal SERIAL ID PROXY
 *     debt SERVER COUNT...             in the order of enum debt_count
 *     address SERVER SERIAL IP PORT    for each server that has a host name
 *     journals SERVER SERIAL TOKENS PLACE...   for each open outage
 *
 * A server is named by outages_shared_id(). Generation 0 is a fleet that is being founded.
 */
#pragma once

#include <stdint.h>

#include "base/memory.h"
#include "net/address.h"

#define RECORD_LARGEST (1000 * KIB)
#define RECORD_MOST_FORMERS 8
#define RECORD_MOST_OPEN_OUTAGES 8
#define PROXY_NAME_SIZE 128

struct ring_text {
    uint64_t id; /* It is 0 if there is no such ring. */
    char *text;
};

/* The indexes of a record's rings. */
enum {
    RING_CURRENT,
    RING_ANNOUNCED,
    RING_FIRST_FORMER,
    RING_COUNT = RING_FIRST_FORMER + RECORD_MOST_FORMERS,
};

/* Each count only rises. The first six are pairs, of what has been owed and what has been paid. */
enum debt_count {
    DEBT_OPENED, /* The serial of its latest outage. */
    DEBT_CLOSED,
    DEBT_FLUSH_OWED,
    DEBT_FLUSH_DONE,
    DEBT_DOUBTS, /* These two are in seconds. See fleet/doubts.h. */
    DEBT_DOUBTS_OVER,
    DEBT_SEALED,      /* Outages up to this serial take no more hints, and get no more journals. */
    DEBT_FLUSH_VITAL, /* The latest flush that is owed for more than a client's flush_all. */
    DEBT_LEFT,        /* The generation in which it last left the rings, or 0. */
    DEBT_COUNTS,
};

struct debt {
    uint64_t server;
    uint64_t counts[DEBT_COUNTS];
};

struct journal_place {
    uint64_t server;
    uint64_t serial;
    uint64_t tokens; /* See protocol/fleet_items.h. */
    uint64_t place;
};

/* Where a server's name leads. Of two, the one with the higher serial stands. */
struct server_address {
    uint64_t server;
    uint64_t serial; /* It is 0 if the record has no address for the server. */
    struct endpoint endpoint;
};

struct proposal {
    uint64_t serial;
    uint64_t ring; /* It is 0 if the last one was carried out or withdrawn. */
    char proxy[PROXY_NAME_SIZE];
};

/* A zeroed record is none. */
struct record {
    uint64_t origin; /* It differs each time that the fleet is founded, and is higher if later. */
    uint64_t generation;
    struct ring_text rings[RING_COUNT];
    struct proposal proposal;
    struct debt *debts; /* The arrays are sorted once the record is tidied. */
    size_t debt_count;
    struct journal_place *journals;
    size_t journal_count;
    struct server_address *addresses;
    size_t address_count;
};

enum record_status {
    RECORD_VALID,
    RECORD_INVALID,
    RECORD_OF_LATER_FORMAT,
};

/* Sets a tidy record if the text is valid, and a zeroed one otherwise. */
enum record_status record_parse(struct record *record, struct slice text);

/* Returns the text, followed by a terminator that its length leaves out. The caller frees it. */
struct slice record_format(const struct record *record);

void record_free(struct record *record);

/* Takes over `other`, which has the same origin. */
void record_merge(struct record *record, struct record *other);

/* Call after any change. It sorts, and drops what is no longer needed. */
void record_tidy(struct record *record);

/* For a tidy record. The counts of a server that it does not mention are 0. */
struct debt record_debt(const struct record *record, uint64_t server);
struct server_address record_address(const struct record *record, uint64_t server);

/* Raises a count to at least `value`. The record must then be tidied before it is read. */
void record_raise(struct record *record, uint64_t server, enum debt_count count, uint64_t value);
void record_add_journal(struct record *record, struct journal_place journal);
void record_add_address(struct record *record, struct server_address address);

/* Owes a vital flush whose count is at least `least`, and tidies the record. */
void record_owe_flush(struct record *record, uint64_t server, uint64_t least);

bool record_has_server(const struct record *record, uint64_t server);

/* Returns the sorted ids of the servers of `count` rings from `first` on. The caller frees them. */
struct server_ids {
    uint64_t *items;
    size_t count;
};
struct server_ids record_servers(const struct record *record, size_t first, size_t count);
void server_ids_sort(struct server_ids ids);
bool server_ids_have(struct server_ids ids, uint64_t server);

static inline bool debt_is_owed(struct debt debt)
{
    return debt.counts[DEBT_OPENED] > debt.counts[DEBT_CLOSED] ||
           debt.counts[DEBT_FLUSH_OWED] > debt.counts[DEBT_FLUSH_DONE];
}

/* Whether the latest outage is one that writes may be journalled in. */
static inline bool debt_takes_hints(struct debt debt)
{
    return debt.counts[DEBT_OPENED] > MAX(debt.counts[DEBT_CLOSED], debt.counts[DEBT_SEALED]);
}
