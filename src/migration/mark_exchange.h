/*
 * Reads or stores the fill marks of many servers at once, over a worker's connections, so that a
 * proxy which lives for seconds has time left to copy keys. A refill job calls it on its own
 * thread, where it blocks and keeps the job's lease alive. Cancelling the transfer ends the wait.
 */
#pragma once

#include "migration/transfer.h"
#include "protocol/fill_mark.h"

_Static_assert(PLACEMENT_MOST_MEMBERS <= FILL_MARK_MOST_SERVERS, "a mark must cover a whole pool");

enum mark_status {
    MARK_FAILED, /* The server did not answer, or the condition did not hold. */
    MARK_DONE,
    MARK_REFUSED, /* The server has no room. */
};

/* One server's part in an exchange. The caller sets `entry`, and the exchange sets the rest. */
struct found_mark {
    const struct topology_server *entry; /* If it is NULL, nothing is sent. */
    enum mark_status status;
    bool exists;
    bool has_lease;
    bool has_backlog;      /* Some proxy is still working one off. */
    uint64_t digest;       /* A hash of the value, or 0 if there is none. */
    struct fill_mark mark; /* Its `done` points to the next field. */
    char done[PLACEMENT_MOST_MEMBERS];
};

enum mark_condition {
    MARK_IF_MISSING,
    MARK_IF_PRESENT,
    MARK_IF_UNDER_WAY, /* A mark is cleared if keys are deleted that a refill may have passed. */
};

void marks_read(const struct transfer *transfer, struct lease *lease, struct found_mark *marks,
                size_t count);

/* It sets the `status` of each, and clears what was read. */
void marks_store(const struct transfer *transfer, struct lease *lease, struct found_mark *marks,
                 size_t count, enum mark_condition condition, const struct fill_mark *mark);
