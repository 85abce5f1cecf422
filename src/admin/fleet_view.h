/*
 * Adds the answers of a roll call and the record up to one view of each fleet. A running proxy and
 * `mcring fleet status -c` both use it, on the control thread. A view borrows from its fleet, so it
 * must be freed before the loop runs again.
 */
#pragma once

#include "admin/proxy_answer.h"
#include "steering/steering.h"

#define MOST_GAPS 5

struct server_tally {
    const struct contact *contact;
    size_t unreachable; /* From so many proxies. */
    size_t last_counted;
};

struct fleet_key_rate {
    char *key;
    double rate;
    size_t proxies;
};

struct fleet_view {
    const struct fleet *fleet;
    struct assessment verdict;
    const char *step;
    uint64_t paused_for;  /* In seconds. */
    double fraction_done; /* These two are negative unless some proxy can tell. */
    double seconds_left;
    const char *waits_for; /* These two are NULL or belong to one of the proxies. */
    const char *hold;

    struct proxy_answer *proxies; /* The troubled ones come first. */
    size_t proxy_count;
    size_t troubled;
    size_t holding_up;
    struct server_tally *servers; /* Those that the most proxies cannot reach come first. */
    size_t server_count;
    struct fleet_key_rate *keys; /* The hottest comes first. */
    size_t key_count;
    const char *gaps[MOST_GAPS]; /* Each is a reason why proxies may be missing. */
    size_t gap_count;
};

struct fleet_views {
    struct fleet_view *items;
    size_t count;
    enum health health; /* The worst. With no fleet at all it is HEALTH_DEGRADED. */
    bool is_settled;
};

#define NO_FLEET_VERDICT "degraded: no pool of this proxy has a fleet"

/* Begins a roll call in each fleet. */
void fleet_views_ask(struct fleets *fleets);
bool fleet_views_are_ready(const struct fleets *fleets);

/* Ends the roll calls, ready or not. */
struct fleet_views fleet_views_take(struct fleets *fleets);
void fleet_views_free(struct fleet_views *views);
