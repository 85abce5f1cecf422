/*
 * What the workers know of a server's outages in each fleet that uses it, and what they ask of the
 * control thread in return. Each server owns one of these, and the control thread keeps it in line
 * with the fleets' records (fleet/debts.h). Only failover and copies take its mutex.
 */
#pragma once

#include <pthread.h>
#include <stdint.h>

#include "base/list.h"
#include "net/address.h"

/* How long after it is confirmed an outage is known to every proxy that still serves. */
#define FLEET_NOTICE_MS 1000

struct outages {
    pthread_mutex_t mutex;
    struct list views;
};

/* One fleet's part. The control thread owns it, and changes it only through this module. */
struct outage_view {
    struct list node;
    uint64_t fleet;

    struct outage_facts {
        uint64_t newest; /* The id of the confirmed outage that takes hints, or 0. */
        uint64_t serial; /* Its number among the server's outages. */
        uint64_t next;   /* The id that the next outage has, if none is open. */
        bool is_behind;  /* The server is owed hints or a flush. */
    } facts;
    uint64_t confirmed_at;
    struct outage_place {
        uint64_t server; /* Its shared id. */
        uint64_t gate_token;
    } * places; /* The servers that have a journal of `newest`. */
    size_t place_count;

    struct outage_wants {
        bool journal;   /* A write waits for a journal. */
        uint64_t place; /* The shared id of the server on which one last did. */
        bool is_spent;  /* A gate of `newest` was found shut or missing. */
        bool flush;     /* The server has missed a flush_all. */
        uint64_t used;  /* The highest serial that this proxy has written to. */
    } wants;
};

/* Every proxy gets the same number for one address. It is not 0. */
uint64_t outages_shared_id(const struct address *address);

void outages_init(struct outages *outages);

/* For the control thread */

void outages_add_view(struct outages *outages, struct outage_view *view, uint64_t fleet);
void outages_remove_view(struct outages *outages, struct outage_view *view);

/* Takes over `places`. */
void outages_tell(struct outages *outages, struct outage_view *view, struct outage_facts facts,
                  struct outage_place *places, size_t place_count);

/* Returns what the workers want, and clears the fields that are set in `clears`. */
struct outage_wants outages_wants(struct outages *outages, struct outage_view *view,
                                  struct outage_wants clears);

/* For workers. `fleet` is a pool's `fleet_id`. */

struct outage_choice {
    uint64_t id;
    uint64_t gate_token;
    uint64_t age; /* The milliseconds for which this proxy has known that it is confirmed. */
};

/* Finds an outage with a journal on `place`. If there is none, asks for one and returns id 0. */
struct outage_choice outages_choose(struct outages *outages, uint64_t fleet, uint64_t place);

/* Keeps that outage from being chosen again. */
void outages_spend(struct outages *outages, uint64_t id);

/* The result is zeroed if the fleet does not use the server. */
struct outage_facts outages_facts(struct outages *outages, uint64_t fleet);

bool outages_have_fleet(struct outages *outages);

/* Asks each fleet to have the server flushed. Returns false if none uses it. */
bool outages_want_flush(struct outages *outages);
