/*
 * A fleet's *record*: its rings, and what each server is owed. Every server keeps a copy as text,
 * and any two copies of one origin merge to the same result in any order. record/text.h has that
 * format. This folder does no I/O. The control thread uses it, and a record owns all it points to.
 */
#pragma once

#include <stdint.h>

#include "base/memory.h"
#include "base/numbers.h"
#include "net/address.h"

/* This leaves room to count on. */
#define RECORD_LARGEST_NUMBER (UINT64_C(1) << 63)
#define RECORD_MOST_FORMERS 8
#define RECORD_MOST_OPEN_OUTAGES 16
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
    DEBT_DOUBTS, /* These two are in seconds. See fleet/debts.h. */
    DEBT_DOUBTS_OVER,
    DEBT_SEALED,      /* Outages up to this serial take no more hints, and get no more journals. */
    DEBT_FLUSH_VITAL, /* The latest flush that is owed for more than a client's flush_all. */
    DEBT_LEFT,        /* The generation in which it last left the rings, or 0. */
    DEBT_COUNTS,
};

struct debt {
    uint64_t server;
    uint64_t counts[DEBT_COUNTS];

    /* record_tidy() works out the rest from the notes. */
    uint64_t replayed;    /* The hints of outages up to this serial are deleted or in quarantine. */
    uint64_t quarantine;  /* The id of that quarantine, or 0. */
    uint64_t opened_at;   /* The earliest stamp of a later outage, or 0 if none has one. */
    uint64_t deserted_at; /* The earliest stamp by which no proxy used the server any more, or 0. */
    bool is_stamped;      /* The latest outage has a stamp. */
};

/*
 * A *stamp* is what record_clock() gave. If one is above another, the event of the first was not
 * yet in the record when the second was taken.
 */
enum note_kind {
    NOTE_ALL_LOST = 1, /* Nothing is known of the outage's hints. */
    NOTE_REPLAYED,     /* The value is the id of the quarantine that this outage leaves. */
    NOTE_INHERITED,    /* The value is the origin of another record, whose journals count too. */
    NOTE_OPENED,       /* The value is its stamp. Its journals are listed in the directories. */
    /* From here on, the value plus the distance from this is the stamp for `deserted_at`. */
    NOTE_DESERTED = 16,
    /* From here on it is the id of a server on which release 2 has made a journal, and the value
     * has its tokens (protocol/fleet_items.h). */
    NOTE_JOURNAL = 1 << 16,
};

struct outage_note {
    uint64_t server;
    uint64_t serial;
    uint64_t value;
    uint64_t kind;
};

/* What is said to every proxy on an operator's behalf (see steering/). Each only rises. */
enum notice {
    NOTICE_ROLL_CALL = DEBT_FLUSH_OWED, /* The serial of the latest. */
    /* The latest roll call in which a proxy of release 2 has rewritten the record. */
    NOTICE_OLDER_RELEASE = DEBT_FLUSH_VITAL,
    NOTICE_PAUSE = DEBT_SEALED,
    NOTICE_HOLD = DEBT_DOUBTS,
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
    struct outage_note *notes;
    size_t note_count;
    struct server_address *addresses;
    size_t address_count;
};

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
void record_add_debt(struct record *record, struct debt debt);
void record_add_note(struct record *record, struct outage_note note);
void record_add_address(struct record *record, struct server_address address);

/* Both are for a tidy record, and leave it so. */
uint64_t record_notice(const struct record *record, enum notice notice);
void record_raise_notice(struct record *record, enum notice notice, uint64_t value);

/* Returns a number that rises with each step of the rings and with each outage that is opened. */
uint64_t record_clock(const struct record *record);

#define STAMP_GENERATION(stamp) ((stamp) >> 32)

/* Owes a vital flush whose count is at least `least`, and tidies the record. */
void record_owe_flush(struct record *record, uint64_t server, uint64_t least);

bool record_has_server(const struct record *record, uint64_t server);

/* Returns the sorted ids of the servers of `count` rings from `first` on. The caller frees them. */
struct numbers record_servers(const struct record *record, size_t first, size_t count);

static inline bool debt_is_owed(struct debt debt)
{
    return debt.counts[DEBT_OPENED] > debt.counts[DEBT_CLOSED] ||
           debt.counts[DEBT_FLUSH_OWED] > debt.counts[DEBT_FLUSH_DONE];
}

/* Whether the server must not be used for long. A quarantine alone does not keep it out. */
static inline bool debt_is_behind(struct debt debt)
{
    return debt.counts[DEBT_OPENED] > debt.replayed ||
           debt.counts[DEBT_FLUSH_OWED] > debt.counts[DEBT_FLUSH_DONE];
}

/* Whether the latest outage is one that writes may be journalled in. */
static inline bool debt_takes_hints(struct debt debt)
{
    return debt.counts[DEBT_OPENED] > MAX(debt.replayed, debt.counts[DEBT_SEALED]);
}

/* Whether every proxy has left the server, and none has since reached it and begun a sweep. */
static inline bool debt_is_left_by_all(struct debt debt)
{
    return debt.deserted_at != 0 && debt.counts[DEBT_SEALED] <= debt.replayed;
}
