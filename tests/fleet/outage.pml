/*
 * Outages of a key's owner, without replicas.
 *
 * There are two servers, the owner and its stand-in. Two proxies write at the same time, while
 * others read, open outages and sweep. The record is one atomic variable, so a change is confirmed
 * at once. No proxy's reading of it is stored. Instead each decision may rest on any state that
 * the record has had within the lease, which covers every pattern of starts and refreshes.
 *
 * Faults:
 * - Links have no state. Any request may find the owner out of reach, and any sweep the stand-in.
 *   That covers every pattern of cuts, also from one proxy alone. It also lets a proxy take the
 *   owner back earlier than a real one does, so it may miss its own write for a second.
 * - A proxy may pause for any time between two steps, and a command may take any time to land.
 * - A proxy may die at any step, any number of times.
 * - LOSSES times, a server restarts or evicts the key, a gate or a journal.
 *
 * Abstractions:
 * - An outage is opened in one step. To lose an item before it is recorded is like losing it after.
 * - A read is one step, since the lag is measured from when it began.
 * - A delete is a write of a value that nobody can read, so writes cover it.
 * - failover_ttl is longer than any run, so neither long-lived values nor distrust expire.
 * - A journal that overflows is deleted, which is the same as an eviction.
 *
 * Assumptions:
 * - The record is never lost, and every proxy that reads it sees every confirmed change.
 * - All proxies use the same stand-in. A write that passes over a stand-in must treat that as an
 *   outage of its own.
 * - A write that its proxy has given up on does not land later.
 *
 * A write that is never acknowledged is never old, so one that a paused or killed proxy leaves on
 * the stand-in is not counted as stale.
 *
 * Two rules are here because the checker finds stale reads without them:
 * - Gates and journals carry a token of their creation, which the record names, and one with
 *   another token counts as missing. Otherwise a proxy that has not heard of an outage yet opens
 *   it again, and replaces a lost journal with an empty one (WITHOUT_TOKEN).
 * - A sweep that cannot reach a gate shuts it in the record, and flushes a second later. Otherwise
 *   writes are still acknowledged through that gate after the flush (WITHOUT_WAIT_BEFORE_FLUSH).
 */

#include "promise.pml"

/* The choices below name the first outage and the last, so there can be one or two. */
#ifndef OUTAGES
#define OUTAGES 2
#endif
#ifndef LOSSES
#define LOSSES 1
#endif

#define MISSING 0
#define OPEN 1
#define SHUT 2
#define EMPTY 1
#define HINTED 2

/* This is the record. It counts the outages that have been opened and closed, which go in order. */
byte opened, closed;
byte ended; /* This many take no more hints, since they are closed or about to be flushed. */
bool distrust;

/* For this many ticks, a proxy may still hold a reading from before each change. */
byte before_opening[OUTAGES], before_ending[OUTAGES], before_distrust;

byte on_owner = 1;
byte on_stand_in;
byte life; /* This many ticks remain of a short-lived value. A long-lived one has 0. */
byte gate[OUTAGES], journal[OUTAGES];
byte losses;

#ifdef WITHOUT_LEASE
#define MAY_BE_UNHEARD(timer) true
#else
#define MAY_BE_UNHEARD(timer) (timer > 0)
#endif

/* The oldest open outage is the first to become overdue. */
#ifdef WITHOUT_OVERDUE
#define MAY_USE_OWNER true
#else
#define MAY_USE_OWNER (closed == opened || MAY_BE_UNHEARD(before_opening[closed]))
#endif
#define MAY_USE_STAND_IN (!distrust || MAY_BE_UNHEARD(before_distrust))
#define MAY_JOURNAL_IN(n) (n < opened && (n >= ended || MAY_BE_UNHEARD(before_ending[n])))

#ifdef WITHOUT_SHORT_LIFE
#define MAY_LIVE_LONG(n) true
#else
#define MAY_LIVE_LONG(n) (before_opening[n] == 0)
#endif

mtype = { idle, to_owner, failing_over, appending, storing, reading_gate, undoing,
          shutting, reading_journal, cleaning_owner, cleaning_stand_in, flushing, closing };

inline store(new_value, lifetime) {
    on_stand_in = new_value;
    life = lifetime
}

inline end_write() {
    state = idle;
    value = NOTHING;
    outage = 0;
    is_stored = false;
    is_long = false;
    older[_pid] = 0
}

/* The value gets the long life whenever that is allowed, since that is the harder case. */
inline journal_in(n) {
    outage = n;
    is_long = !is_stored && MAY_LIVE_LONG(n);
    state = appending
}

#ifdef WITHOUT_GATE_AFTER_WRITE
#define PASSES_BEFORE(n) (gate[n] == OPEN)
#define PASSES_AFTER(n) true
#else
#define PASSES_BEFORE(n) true
#define PASSES_AFTER(n) (gate[n] == OPEN)
#endif

active [PROXIES] proctype write() {
    mtype state = idle;
    byte value, outage;
    bool is_stored, is_long;

    /* The proxies are alike, so the second only writes while the first is busy. */
#define MAY_BEGIN (state == idle && MAY_WRITE && (_pid == 0 || older[0]))

    do
    /* The write goes to the owner. If no reply comes, it fails over. */
    :: d_step { MAY_BEGIN && MAY_USE_OWNER -> begin_write(_pid, value); state = to_owner }
    :: d_step { state == to_owner -> on_owner = value; acknowledge(_pid, value); end_write() }
    :: d_step { state == to_owner -> on_owner = value; state = failing_over }

    /* It goes to the stand-in, perhaps before there is an outage to journal in. */
    :: d_step { MAY_BEGIN -> begin_write(_pid, value); state = failing_over }
    :: d_step { state == failing_over && !is_stored -> store(value, LEASE); is_stored = true }

#define CHOOSE(n) \
    d_step { state == failing_over && MAY_JOURNAL_IN(n) && PASSES_BEFORE(n) -> journal_in(n) }
    :: CHOOSE(0)
    :: CHOOSE(OUTAGES - 1)
    :: d_step {
        state == appending ->
#ifndef WITHOUT_JOURNAL
        journal[outage] = (journal[outage] == MISSING -> MISSING : HINTED);
#endif
        state = (is_stored -> reading_gate : storing)
    }
    :: d_step {
        state == storing ->
        on_stand_in = value;
        life = (is_long -> 0 : LEASE);
        is_stored = true;
        state = reading_gate
    }
    :: d_step {
        state == reading_gate ->
        if
        :: PASSES_AFTER(outage) -> acknowledge(_pid, value); end_write()
        :: else -> outage = 0; state = (is_long -> undoing : failing_over)
        fi
    }
    :: d_step {
        state == undoing ->
#ifndef WITHOUT_UNDO
        store(NOTHING, 0);
#endif
        is_long = false;
        state = failing_over
    }

    /* The proxy dies, and another starts in its place. With no write left, a pause is the same. */
    :: d_step { state != idle && MAY_WRITE -> end_write() }
    od
}

/* Only an outage excuses a lag, and a proxy that reads from the stand-in is in one. */
active proctype read() {
    do
    :: d_step { MAY_USE_OWNER -> check_read(on_owner, (opened > closed -> expired : old)) }
    :: d_step { MAY_USE_STAND_IN -> check_read(on_stand_in, expired) }
    od
}

active proctype open() {
    do
    :: d_step {
        opened < OUTAGES ->
        gate[opened] = OPEN;
        journal[opened] = EMPTY;
        before_opening[opened] = LEASE;
        opened++
    }
#ifdef WITHOUT_TOKEN
    /*
     * A proxy that has not heard of the outage opens it too, and its `add` replaces what was lost.
     * With tokens the replacements still count as missing, so this step changes nothing.
     */
    :: d_step {
        opened > 0 && before_opening[0] > 0 && gate[0] == MISSING && journal[0] == MISSING ->
        gate[0] = OPEN;
        journal[0] = EMPTY
    }
#endif
    od
}

inline end_outage() {
    if
    :: ended == closed -> before_ending[closed] = LEASE; ended++
    :: else
    fi
}

/* The sweeper obeys no lease, which only adds behaviours. */
active proctype sweep() {
    mtype state = idle;
    byte found;

#define SHUT_GATE gate[closed] = (gate[closed] == OPEN -> SHUT : gate[closed])
#define AFTER_JOURNAL (found == HINTED -> cleaning_owner : (found == EMPTY -> closing : flushing))

    do
#ifdef WITHOUT_SHUTTING_FIRST
    :: d_step { state == idle && closed < opened -> found = journal[closed]; state = shutting }
    :: d_step { state == shutting -> SHUT_GATE; state = AFTER_JOURNAL }
#else
    :: d_step { state == idle && closed < opened -> SHUT_GATE; state = reading_journal }
    :: d_step { state == reading_journal -> found = journal[closed]; state = AFTER_JOURNAL }
#endif
    :: d_step { state == cleaning_owner -> on_owner = NOTHING; state = cleaning_stand_in }
    :: d_step {
        state == cleaning_stand_in ->
#ifndef WITHOUT_STAND_IN_DELETE
        store(NOTHING, 0);
#endif
        state = closing
    }
    :: d_step {
        state == flushing ->
#ifndef WITHOUT_FLUSH
        on_owner = NOTHING;
#endif
        state = closing
    }

    /* The stand-in is out of the sweeper's reach, so the gate stays open. */
#ifdef WITHOUT_WAIT_BEFORE_FLUSH
    :: d_step {
        state == idle && closed < opened && before_opening[closed] == 0 ->
        on_owner = NOTHING;
        state = closing
    }
#else
    :: d_step { state == idle && closed < opened -> end_outage() }
    :: d_step {
        state == idle && closed < ended && before_ending[closed] == 0 ->
        on_owner = NOTHING;
        state = closing
    }
#endif

    :: d_step {
        state == closing ->
#ifndef WITHOUT_DISTRUST
        if
        :: found == MISSING && !distrust -> distrust = true; before_distrust = LEASE
        :: else
        fi;
#endif
        end_outage();
        journal[closed] = MISSING;
        closed++;
        found = MISSING;
        state = idle
    }

    /* The sweeper dies, and another begins again. */
    :: d_step { state != idle -> found = MISSING; state = idle }
    od
}

active proctype world() {
    do
    :: d_step {
        age_old_values();
        for (i : 0 .. OUTAGES - 1) {
            COUNT_DOWN(before_opening[i]);
            COUNT_DOWN(before_ending[i])
        }
        COUNT_DOWN(before_distrust);
        on_stand_in = (life == 1 -> NOTHING : on_stand_in);
        COUNT_DOWN(life)
    }

    /* The owner or the stand-in evicts the key. For the owner, a restart is the same. */
    :: d_step { losses < LOSSES && on_owner -> losses++; on_owner = NOTHING }
    :: d_step { losses < LOSSES && on_stand_in -> losses++; store(NOTHING, 0) }

    /* The stand-in evicts a gate or a journal. */
#define EVICT(items, n) d_step { losses < LOSSES && items[n] -> losses++; items[n] = MISSING }
    :: EVICT(gate, 0)
    :: EVICT(gate, OUTAGES - 1)
    :: EVICT(journal, 0)
    :: EVICT(journal, OUTAGES - 1)

    /* The stand-in restarts. */
    :: d_step {
        losses < LOSSES ->
        losses++;
        for (i : 0 .. OUTAGES - 1) {
            gate[i] = MISSING;
            journal[i] = MISSING
        }
        store(NOTHING, 0)
    }
    od
}
