/*
 * What the workers know of a server's outages in each fleet that uses it, and what they ask of the
 * control thread in return. Each server owns one of these, and the control thread keeps it in line
 * with the fleets' records (fleet/debts.h). Only failover, quarantine and copies take its mutex.
 */
#pragma once

#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>

#include "base/list.h"
#include "cluster/quarantine.h"

/* How long after it is confirmed an outage is known to every proxy that still serves. */
#define FLEET_NOTICE_MS 1000
#define MOST_WANTED_PLACES 128
/* With replicas, a sweep deletes no key until this long after it has shut the gates. */
#define GATE_GRACE_MS 50

/* What this proxy knows of the others' use of a server that it has out. */
enum others {
    OTHERS_SILENT,    /* None has shown that it reaches the server. */
    OTHERS_MAY_REACH, /* One has begun a sweep, and the server may be returning for all. */
    OTHERS_REACH,     /* They have repaired it, and this proxy has still failed to reach it. */
    OTHERS_HAVE_LEFT, /* An outage has stood for so long that none of them uses it. */
};

struct outages {
    _Atomic uint32_t quarantines;       /* The views that have one now. */
    _Atomic uint32_t quarantines_begun; /* What was routed before this rose is routed again. */
    _Atomic uint32_t doubts_begun; /* The same, but it concerns only its items as a stand-in. */
    _Atomic uint64_t
        valid_until;             /* As in struct fleet_state, but for its own fleets alone; or 0. */
    _Atomic uint64_t full_until; /* It has had no room for a gate, so no write waits for one. */
    /* It was in service here until it closed or refused a connection, as a server that dies does.
     */
    _Atomic bool has_closed;
    pthread_mutex_t mutex;
    struct list views;
};

/* A server on which the newest outage has a gate. */
struct outage_place {
    uint64_t server; /* Its shared id. */
    uint64_t gate_token;
    bool has_journal; /* Its directory lists one, so hints may be appended there. */
};

/* One fleet's part. The control thread owns it, and changes it only through this module. */
struct outage_view {
    struct list node;
    uint64_t fleet;
    struct outage_facts {
        uint64_t newest;   /* The id of the confirmed outage that takes hints, or 0. */
        uint64_t serial;   /* Its number among the server's outages. */
        uint64_t next;     /* The id that the next outage has, if none is open. */
        uint64_t sweep;    /* The id of the claim that its next sweep takes. */
        bool is_behind;    /* The server is owed hints or a flush. */
        bool is_abandoned; /* It is being removed, and no proxy has reached it for a while. */
        enum others others;
    } facts;
    uint64_t found_gate; /* A worker has found the gate of that outage, which was `next`. */
    uint64_t found_gate_at;
    uint64_t confirmed_at;
    uint64_t valid_until;
    struct outage_place *places;
    size_t place_count;
    struct quarantine *quarantine; /* It is NULL if there is none. */
    struct outage_wants {
        uint64_t *places; /* Writes wait for gates on these. It is NULL until one has. */
        size_t place_count;
        bool flush;    /* The server has missed a flush_all. */
        uint64_t used; /* The highest serial that this proxy has written to. */
    } wants;
};

/* Every proxy gets the same number for one address. It is not 0. */
uint64_t outages_shared_id(const struct address *address);

void outages_init(struct outages *outages);

/* For the control thread */

void outages_add_view(struct outages *outages, struct outage_view *view, uint64_t fleet);
void outages_remove_view(struct outages *outages, struct outage_view *view);

/* Says until when the fleet's reading of its record lets messages be sent. */
void outages_set_validity(struct outages *outages, struct outage_view *view, uint64_t until);

/* The places are forgotten if another outage is the newest. */
void outages_tell(struct outages *outages, struct outage_view *view, struct outage_facts facts);
void outages_add_place(struct outages *outages, struct outage_view *view,
                       struct outage_place place);

/* Takes over `quarantine`, which may be NULL. */
void outages_set_quarantine(struct outages *outages, struct outage_view *view,
                            struct quarantine *quarantine);

/* Each returns what the workers have asked for, and forgets that. A write that waits asks again. */
size_t outages_take_wanted_places(struct outages *outages, struct outage_view *view,
                                  uint64_t out[MOST_WANTED_PLACES]);
bool outages_take_wanted_flush(struct outages *outages, struct outage_view *view);

/* Whether a flush is wanted, or this proxy has written to an outage after that serial. */
bool outages_await_repair(struct outages *outages, struct outage_view *view, uint64_t serial);

/* Call when the serials begin anew. */
void outages_forget(struct outages *outages, struct outage_view *view);

/* For workers. `fleet` is a pool's `fleet_id`. */

struct outage_choice {
    uint64_t id;
    uint64_t gate_token;
    uint64_t age;     /* It has been confirmed for at least this many milliseconds. */
    bool is_needless; /* The fleet no longer uses the server. */
};

/* Finds an outage with a gate on `place`. If there is none, asks for one and returns id 0. */
struct outage_choice outages_choose(struct outages *outages, uint64_t fleet, uint64_t place,
                                    bool needs_journal);

/* Call when the gate of that choice was found shut or missing. */
void outages_drop_place(struct outages *outages, struct outage_choice choice, uint64_t place);

/* The result is zeroed if the fleet does not use the server. */
struct outage_facts outages_facts(struct outages *outages, uint64_t fleet);

/*
 * Call when the gate of the `next` outage has been found. The facts then say that the server
 * is behind, even if that gate is evicted before the record has been read.
 */
void outages_note_gate(struct outages *outages, uint64_t fleet, uint64_t outage);

/* Returns the mark of the fleet's quarantine if that covers the key, and otherwise 0. */
uint64_t outages_quarantine_mark(struct outages *outages, uint64_t fleet, struct slice key);

bool outages_have_fleet(struct outages *outages);

/* Asks each fleet to have the server flushed. Returns false if none uses it. */
bool outages_want_flush(struct outages *outages);
