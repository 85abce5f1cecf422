/*
 * The part of a sweep (fleet/sweep.h) that finds the journals of a server's sealed outages, and
 * deletes the keys that they name. Its sweep owns it, and has it take one step at a time, on the
 * control thread.
 *
 *     NEW -> LISTING -> SHUTTING -> FETCHING <-> DELETING
 */
#pragma once

#include "fleet/quarantines.h"

#define SEGMENTS_AT_ONCE 32

enum replay_stage {
    REPLAY_NEW,
    REPLAY_LISTING,
    REPLAY_SHUTTING,
    REPLAY_FETCHING,
    REPLAY_DELETING,
};

/* A journal or a segment of one. */
struct located {
    uint64_t place;
    uint64_t id;
    uint64_t token; /* That of a journal's index. */
};

struct located_list {
    struct located *items;
    size_t count;
};

struct fetched {
    uint64_t place;
    char *bytes;
    struct slice rest;
};

struct replay {
    /* The sweep sets these before the first step, and leaves the rest zeroed. */
    struct fleet *fleet;
    struct contact *contact; /* The sweep takes no further step once this is gone. */
    struct task *task;       /* It is deferred when the messages of a step have finished. */
    uint64_t origin;
    struct debt debt;
    bool is_impatient;   /* A journal that is already out of reach counts as lost. */
    bool awaits_returns; /* The server has only just returned, as others of its zone may. */
    bool is_empty; /* The server was emptied after every proxy had left it, so no hint matters. */

    /* The sweep reads these. */
    unsigned outstanding;
    bool is_blocked; /* A journal is out of reach, and another proxy may reach it. */
    bool has_failed;
    enum loss loss;
    size_t keys;

    enum replay_stage stage;
    struct located_list journals;
    struct located_list segments;
    size_t segments_asked;
    struct fetched fetched[SEGMENTS_AT_ONCE];
    size_t fetched_count;
    struct quarantine *fates; /* What has become of each server's hints. */
    bool knows_ring;          /* The ring of `fates` has placed all the hints. */
};

/* Whether lost hints are ignored, as under `hint_overflow = forget`. */
bool replay_forgets(const struct replay *replay);

/* The servers that are sure to block a replay, since they are out of this proxy's reach. */
struct blockage {
    size_t places;
    bool is_ours_alone; /* Other proxies have lately reached each of them. */
};

/* Has those servers tried again. */
struct blockage replay_retry_blocking_places(const struct replay *replay, uint64_t now);

/* Call when nothing is outstanding. Returns false if there was nothing left to do. */
bool replay_step(struct replay *replay);

/* Call at the end. Returns the keys that the lost hints could have named, which the caller owns. */
struct quarantine *replay_take_doubted_keys(struct replay *replay);

/* Call once the outages are closed. */
void replay_expire_journals(struct replay *replay);

/* Nothing may be outstanding. */
void replay_free(struct replay *replay);
