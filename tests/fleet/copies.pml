/*
 * Copies between the two replicas of a key, while one of them has outages.
 *
 * One proxy writes and deletes, and may find one replica out of reach. Which one is chosen at the
 * start. A second proxy reaches both and copies in either direction, as a read repair, a refill
 * or a migration does. A third sweeps. Each takes its lock on its own primary, so a writer that
 * has lost the first replica does not exclude the copier. The record is one atomic variable.
 *
 * Faults:
 * - Any proxy may pause between two steps, or die, except as assumed below.
 * - LOSSES times, a replica evicts the key.
 *
 * Abstractions:
 * - The stand-in only keeps the journals, and does not lose them. The simulator covers the rest.
 * - A lock lasts as long as its holder uses it. ring_change.pml covers its expiry.
 * - Once there has been an outage, any read may lag by a second.
 *
 * Assumptions, each of which hides a stale read that the named macro brings out:
 * - The copier neither dies nor pauses between storing a copy and taking it back
 *   (WITH_INTERRUPTED_COPY).
 * - The replica that stays up does not lose a gate, in a restart or an eviction (WITH_LOST_GATE).
 *
 * Three rules are here because the checker finds stale reads without them:
 * - A write that passes over a replica is only acknowledged if it was sent during the outage whose
 *   gate it then found open. One that was sent earlier is sent again (WITHOUT_REWRITE).
 * - The source is asked for an unheard-of gate of the target too (WITHOUT_CHECK_ON_SOURCE).
 * - No item is copied to a server with an open outage either (WITHOUT_TARGET_RULE).
 *
 * RESERVED_COPIES is another way to copy, which needs neither assumption, nor gates, nor the last
 * two rules. The copier adds a placeholder on the target, then reads the record anew, then reads
 * the source unless that has an open outage, and replaces the placeholder with `cas`.
 */

#include "promise.pml"

#ifndef OUTAGES
#define OUTAGES 2
#endif
#ifndef LOSSES
#define LOSSES 1
#endif

#define MISSING 0
#define OPEN 1
#define SHUT 2

#define FIRST 0
#define STEADY (1 - flaky)
#define PLACEHOLDER 7 /* It reads as a miss, since it is never among the old values. */

/* Outages are numbered from 0. Those from `closed` up to but without `opened` are open. */
byte opened, closed;

bit flaky; /* This replica has the outages. */
byte item[2] = 1;
bool is_locked;             /* This is the lock on the first replica. */
byte gate[OUTAGES];         /* These are on the stand-in, where the writer reads them. */
bool has_gate[OUTAGES + 1]; /* These are on the steady replica, where the copier asks for them. */
bool is_hinted[OUTAGES];
byte losses;

/* This is what the copier knows. Reads go through the same proxy. */
byte known_opened, known_closed, lease;
byte grace[OUTAGES];
bool is_unchecked; /* A copy is stored, and the copier has not yet decided whether it stays. */

#define MAY_USE(server) \
    (lease > 0 && (server != flaky || known_closed == known_opened || grace[known_closed] > 0))

mtype = { idle, to_both, to_first, to_second, passing, appending, storing, reading_gate,
          reserved, reading, adding, checking, undoing, reading_journal, cleaning, closing };

inline read_record() {
    for (i : 0 .. OUTAGES - 1) {
        if
        :: i < closed || i >= opened -> grace[i] = 0
        :: else -> grace[i] = (i >= known_opened -> lease : grace[i])
        fi
    }
    known_opened = opened;
    known_closed = closed;
    lease = LEASE
}

inline end_write() {
    is_locked = is_locked && !holds_lock;
    holds_lock = false;
    state = idle;
    value = NOTHING;
    stored = NOTHING;
    outage = 0;
    spent = 0;
    is_stored = false;
    older[0] = 0
}

/* The writer's primary is the first replica unless it passes over that. */
#define MAY_LOCK_PAST_FLAKY (flaky == FIRST || !is_locked)

proctype write() {
    mtype state = idle;
    byte value, stored, outage;
    byte spent; /* The write has found the gates of this many outages shut. */
    bool holds_lock, is_stored;

    do
    /* A write stores its value, and a delete stores nothing. */
    :: d_step {
        state == idle && MAY_WRITE ->
        begin_write(0, value);
        stored = value;
        state = to_both
    }
    :: d_step { state == idle && MAY_WRITE -> begin_write(0, value); state = to_both }

    /* The write reaches both replicas, in either order. */
    :: d_step {
        state == to_both && !is_locked ->
        is_locked = true;
        holds_lock = true;
        item[0] = stored;
        state = to_second
    }
    :: d_step {
        state == to_both && !is_locked ->
        is_locked = true;
        holds_lock = true;
        item[1] = stored;
        state = to_first
    }
    :: d_step { state == to_second -> item[1] = stored; acknowledge(0, value); end_write() }
    :: d_step { state == to_first -> item[0] = stored; acknowledge(0, value); end_write() }

    /* It passes over the flaky replica, perhaps before there is an outage. */
    :: d_step { state == to_both -> state = passing }
    :: d_step {
        state == passing && !is_stored && MAY_LOCK_PAST_FLAKY ->
        item[STEADY] = stored;
        is_stored = true
    }
    :: d_step {
        state == passing && opened < OUTAGES && gate[opened] == MISSING &&
        (opened == closed || opened == spent) ->
        gate[opened] = OPEN;
        has_gate[opened] = true
    }
    :: d_step { state == passing && opened < OUTAGES && gate[opened] == OPEN -> opened++ }
    :: d_step {
        state == passing && opened > closed && opened > spent ->
        outage = opened - 1;
        state = appending
    }
    :: d_step {
        state == appending ->
        is_hinted[outage] = true;
#ifdef WITHOUT_REWRITE
        state = (is_stored -> reading_gate : storing)
#else
        state = storing
#endif
    }
    :: d_step {
        state == storing && MAY_LOCK_PAST_FLAKY ->
        item[STEADY] = stored;
        is_stored = true;
        state = reading_gate
    }
    :: d_step {
        state == reading_gate ->
        if
        :: gate[outage] == OPEN -> acknowledge(0, value); end_write()
        :: else -> spent = outage + 1; outage = 0; state = passing
        fi
    }

    /* The writer dies, and another starts in its place. */
    :: d_step { state != idle && (MAY_WRITE || holds_lock) -> end_write() }
    od
}

inline end_copy() {
    is_locked = false;
    is_unchecked = false;
    state = idle;
    source = 0;
    carried = NOTHING;
    heard = 0
}

#define TARGET (1 - source)
#define IS_OUT(server) (server == flaky && known_opened > known_closed)

#ifdef WITHOUT_SOURCE_RULE
#define IS_FIT_SOURCE(server) true
#else
#define IS_FIT_SOURCE(server) (!IS_OUT(server))
#endif
#ifdef WITHOUT_TARGET_RULE
#define IS_FIT_TARGET(server) true
#else
#define IS_FIT_TARGET(server) (!IS_OUT(server))
#endif

/* A server has no gate of its own outage, so only the steady replica can show one. */
#if defined(WITHOUT_CHECK_ON_TARGET)
#define FINDS_GATE (source == STEADY && has_gate[heard])
#elif defined(WITHOUT_CHECK_ON_SOURCE)
#define FINDS_GATE (TARGET == STEADY && has_gate[heard])
#else
#define FINDS_GATE has_gate[heard]
#endif

#define MAY_COPY (state == idle && !is_locked && MAY_USE(0) && MAY_USE(1))

proctype copy() {
    mtype state = idle;
    bit source;
    byte carried;
    byte heard; /* The proxy had heard of this many outages when the copy began. */

    do
    :: d_step { read_record() }

#define READ(server) \
    d_step { MAY_USE(server) -> check_read(item[server], (opened -> expired : old)) }
    :: READ(0)
    :: READ(1)

#ifdef RESERVED_COPIES
#define RESERVE(from) d_step { \
        MAY_COPY && item[1 - from] == NOTHING -> \
        is_locked = true; source = from; item[TARGET] = PLACEHOLDER; state = reserved }
    :: RESERVE(0)
    :: RESERVE(1)
    :: d_step {
        state == reserved ->
        read_record();
        if
        :: IS_FIT_SOURCE(source) -> state = reading
        :: else -> end_copy()
        fi
    }
    :: d_step { state == reading -> carried = item[source]; state = adding }
    :: d_step {
        state == adding ->
        item[TARGET] = (item[TARGET] == PLACEHOLDER -> carried : item[TARGET]);
        end_copy()
    }

    /* A placeholder that was left behind expires. */
    :: d_step { state == idle && item[0] == PLACEHOLDER -> item[0] = NOTHING }
    :: d_step { state == idle && item[1] == PLACEHOLDER -> item[1] = NOTHING }
#else
#define BEGIN(from) d_step { \
        MAY_COPY && IS_FIT_SOURCE(from) && IS_FIT_TARGET(1 - from) -> \
        is_locked = true; source = from; heard = known_opened; state = reading }
    :: BEGIN(0)
    :: BEGIN(1)
    :: d_step { state == reading && item[source] -> carried = item[source]; state = adding }

    /* The copy is given up if the proxy has heard of another outage meanwhile. */
    :: d_step {
        state == adding && lease > 0 && known_opened == heard && item[TARGET] == NOTHING ->
        item[TARGET] = carried;
        is_unchecked = true;
        state = checking
    }
    :: d_step {
        state == checking ->
        if
        :: FINDS_GATE -> state = undoing
        :: else -> end_copy()
        fi
    }
    :: d_step { state == undoing -> item[TARGET] = NOTHING; end_copy() }
#endif

#ifdef WITH_INTERRUPTED_COPY
#define MAY_INTERRUPT true
#else
#define MAY_INTERRUPT (!is_unchecked)
#endif

    /* The copier gives up, or dies. */
    :: d_step { state != idle && MAY_INTERRUPT -> end_copy() }
    od
}

proctype sweep() {
    mtype state = idle;

    do
    :: d_step { state == idle && closed < opened -> gate[closed] = SHUT; state = reading_journal }
    :: d_step { state == reading_journal -> state = (is_hinted[closed] -> cleaning : closing) }
    :: d_step { state == cleaning -> item[flaky] = NOTHING; state = closing }
    :: d_step { state == closing -> closed++; state = idle }
    :: d_step { state != idle -> state = idle }
    od
}

init {
    atomic {
        if
        :: flaky = 0
        :: flaky = 1
        fi;
        run write();
        run copy();
        run sweep()
    }

    do
    :: d_step {
        MAY_INTERRUPT ->
        age_old_values();
        for (i : 0 .. OUTAGES - 1) {
            COUNT_DOWN(grace[i])
        }
        COUNT_DOWN(lease)
    }
    :: d_step { losses < LOSSES && item[0] -> losses++; item[0] = NOTHING }
    :: d_step { losses < LOSSES && item[1] -> losses++; item[1] = NOTHING }
#ifdef WITH_LOST_GATE
    :: d_step {
        losses < LOSSES ->
        losses++;
        for (i : 0 .. OUTAGES - 1) {
            has_gate[i] = false
        }
        item[STEADY] = NOTHING
    }
#endif
    od
}
