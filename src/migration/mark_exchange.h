/*
 * Reads or stores one server's fill mark, over a connection that lasts only for the call. A refill
 * job calls it on its own thread, where it blocks. `cancelled` ends a wait early.
 */
#pragma once

#include "cluster/topology.h"
#include "protocol/fill_mark.h"

_Static_assert(PLACEMENT_MOST_MEMBERS <= FILL_MARK_MOST_SERVERS, "a mark must cover a whole pool");

/* It must not be copied while `mark.done` is still needed from the copy. */
struct found_mark {
    bool exists;
    bool has_lease;
    bool has_backlog; /* Some proxy is still working one off. */
    uint64_t digest;  /* A hash of the value, or 0 if there is none. */
    struct fill_mark mark;
    char done[PLACEMENT_MOST_MEMBERS];
};

/* Returns false if the server is out or did not answer. */
bool mark_read(const struct topology_server *entry, const _Atomic bool *cancelled,
               struct found_mark *found);

enum mark_status {
    MARK_STORED,
    MARK_NOT_STORED, /* The condition did not hold, or the server did not answer. */
    MARK_REFUSED,    /* The server has no room. */
};

enum mark_condition {
    MARK_IF_MISSING,
    MARK_IF_PRESENT,
    MARK_IF_UNDER_WAY, /* A mark is cleared if keys are deleted that a refill may have passed. */
};

enum mark_status mark_store(const struct topology_server *entry, const _Atomic bool *cancelled,
                            enum mark_condition condition, const struct fill_mark *mark);
