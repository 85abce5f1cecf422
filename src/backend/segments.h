/*
 * Stores hints in the segments of a journal (protocol/fleet_items.h), and gives a journal up that
 * refuses them or has too many. backend/journal.h decides which journal a hint goes to, and reads
 * the gate behind it. Each worker owns one `struct segments`, and only its thread uses it.
 */
#pragma once

#include "backend/backends.h"

/* Start from zero. */
struct segments {
    struct segment_memory *memory; /* It is NULL until a write fails over. */
    uint64_t begun;
};

/* The messages that are under way for all the hints of one write. */
struct hint_traffic {
    struct backends *backends;
    struct task task; /* It is deferred when the last of them has finished. */
    unsigned outstanding;
    const struct server *lost_place; /* A server that has failed to answer one, or NULL. */
};

/* One key on its way into the journal that `place` keeps for `absent`. */
struct journal_entry {
    struct hint_traffic *traffic;
    struct server *absent;
    struct server *place;

    /* The rest belongs to this module, and starts from zero. */
    struct cursor *cursor;
    uint64_t outage;
    uint64_t digest;   /* That of the key, the outage and the place. */
    uint64_t segment;  /* The last one that this entry has begun. */
    unsigned refusals; /* The cursor's, when the entry was sent. */
    bool deletes_index;
};

/* Sends a message to the entry's place, with the entry as its context. */
void segments_send(struct journal_entry *entry, struct message *message, message_callback *done);

/* The callback of each such message must end with this. */
message_callback segments_on_done;

struct journal_order {
    uint64_t fleet;
    uint64_t outage;
    struct slice key;
    size_t most_hints; /* This worker gives the journal up when it has stored more there. */
};

/* Sends the key, unless the journal has it or has been given up. */
void segments_append(struct segments *segments, struct journal_entry *entry,
                     struct journal_order order);

/*
 * Call when the gate has been found open behind the entry. Returns whether a sweep will find the
 * key, or else that hints are lost. If not, the entry must be appended again.
 */
bool segments_confirm(struct segments *segments, struct journal_entry *entry);

/* No entry may be in use. `segments` can be used again afterwards. */
void segments_free(struct segments *segments);
