/*
 * Works off one server's hints, a round of errands at a time: a flush first, then each slice
 * of keys on the server itself and then on their stand-ins. If the server fails again, the next
 * repair goes on from the same place.
 */
#pragma once

#include "proxy/hints.h"

struct monitor;

enum repair_stage {
    STAGE_NONE,
    STAGE_FLUSHING,
    STAGE_DELETING,
    STAGE_CLEANING_STAND_INS,
};

/* Start from zero. */
struct repair {
    struct hint_batch batch;
    enum repair_stage stage; /* of the round that was last sent */
    size_t slice_end;
    size_t slice_count;
    unsigned batches;
    size_t repaired_keys; /* since the server went down */
    bool flushed;
    bool hands_back; /* the stand-ins' copies, instead of deleting them */
    bool lost_track; /* hints overflowed, so some copies on stand-ins are unknown */
};

enum repair_status {
    REPAIR_BUSY,    /* a round is out */
    REPAIR_WAITING, /* for writes that went past the server; try again shortly */
    REPAIR_FAILED,  /* the monitor's round says why */
    REPAIR_DONE,    /* the server is HOLDING and nothing is left */
};

/* Call when no round is out, with the server REPAIRING or HOLDING. */
enum repair_status repair_step(struct monitor *monitor);

/* Instead of repair_step(), for a server that will not be back in time: cleans only the stand-ins.
 * True when done. */
bool repair_abandon(struct monitor *monitor);

/* Makes the next step repeat the round that was last sent. */
static inline void repair_interrupt(struct repair *repair)
{
    repair->stage = STAGE_NONE;
    repair->batches = 0;
}
