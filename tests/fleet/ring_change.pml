/*
 * A ring change that moves a key from a former owner to a future one.
 *
 * Two proxies read, write, delete and move the key. The record is one atomic variable. The vote is
 * left out, so the change may begin at any time, and its steps are taken by nobody in particular,
 * since any proxy continues them.
 *
 * Faults:
 * - A proxy may pause for any time between two commands, also across the whole change. Its locks
 *   may then expire.
 * - A proxy may die between two commands, any number of times. Its locks expire, and its
 *   successor starts with either list in its file.
 * - LOSSES times, a server restarts or evicts the key.
 *
 * Besides freshness, every read must hit as long as nothing was deleted or lost.
 *
 * Abstractions:
 * - A write is a `set` or a `delete`. Other writes are a move followed by a write.
 * - The mover acts on its dump's result at any later time, and each step is confirmed at once.
 * - The two locks of the announced step are taken in one step.
 *
 * Assumptions:
 * - No server is out of reach during the change, and the record is not lost.
 * - A command lands within TIMEOUT ticks of the check of the lease, also if its proxy dies.
 * - A proxy sends nothing under a lock that could expire before the command lands. It begins
 *   again instead. No lock is evicted while it is held.
 *
 * One rule is here because the checker finds a stale read without it. After its last dump, the
 * mover waits for as long as a lock lives. Otherwise a copy whose original has just been evicted
 * can land after a delete that no longer takes the lock (WITHOUT_WAIT_AFTER_DUMP).
 */

#include "promise.pml"

#ifndef LOSSES
#define LOSSES 1
#endif

#define TIMEOUT 1
#define STEP_WAIT (LEASE + 2 * TIMEOUT)

#define FORMER 0
#define FUTURE 1

#define BEFORE 0
#define ANNOUNCED 1
#define SWITCHED 2
#define MOVING 3
#define FINISHED 4

/* Requests are routed alike in the switched and the moving step. */
#define ROUTE(step) (step == MOVING -> SWITCHED : step)
#define PRIMARY (route <= ANNOUNCED -> FORMER : FUTURE)
#define OTHER (1 - PRIMARY)
#define HAS_OTHER (route == ANNOUNCED || route == SWITCHED)

#define FREE 0

byte step = BEFORE;
byte wait; /* This many ticks remain until the next step may be taken. */

byte item[2];
byte lock[2]; /* A lock that is held has its proxy's number plus one. */
byte losses;
bool may_miss;
bool is_lock_early; /* The lock on the future owner was taken before the last dump. */

byte view[PROXIES];
byte lease[PROXIES];
byte flight[PROXIES]; /* The proxy's commands land before this many ticks have passed. */

/* FRESHNESS_ONLY leaves this check out, so that a search goes on past a miss to a stale read. */
hidden byte kept_hit;

mtype = { none, get, set, delete, move, dump };
mtype = { idle, asking_primary, asking_other, locking, reading_primary, reading_other, adding,
          dropping, writing, writing_primary, writing_other, dumping, finishing };

#define HOLDS_LOCKS \
    (lock[PRIMARY] == p + 1 && (route != ANNOUNCED || lock[FUTURE] == p + 1))
#define IS_LOCKED (HAS_OTHER && state != asking_primary && state != asking_other && \
                   state != locking && state != dumping && state != finishing)
#ifdef WITHOUT_ROUTING_ANEW
#define IS_CURRENT (!IS_LOCKED || HOLDS_LOCKS)
#else
#define IS_CURRENT (route == ROUTE(view[p]) && (!IS_LOCKED || HOLDS_LOCKS))
#endif
#define IS_IDLE (request == none && lease[p])
#define IS_WAITING (request != none && !flight[p])
#define LANDS(command) (state == command && flight[p])

inline release_locks() {
    for (i : FORMER .. FUTURE) {
        lock[i] = (lock[i] == p + 1 -> FREE : lock[i])
    }
    is_lock_early = is_lock_early && lock[FUTURE] != FREE;
    state = idle;
    route = 0;
    carried = NOTHING;
    flight[p] = 0
}

inline end_request() {
    release_locks();
    request = none;
    value = NOTHING;
    forbidden = 0;
    older[p] = 0
}

inline find_route() {
    route = ROUTE(view[p]);
    if
    :: request == get -> state = asking_primary
    :: request == set || request == delete -> state = (HAS_OTHER -> locking : writing)
    :: request == move && HAS_OTHER -> state = locking
    :: else -> end_request()
    fi
}

inline go_on(next) {
    state = next;
    flight[p] = 0
}

/* The mover has no client to answer. */
inline answer(found) {
    if
    :: request == get ->
        check_read(found, forbidden);
#ifndef FRESHNESS_ONLY
        kept_hit = found != NOTHING || may_miss;
        assert(kept_hit)
#endif
    :: else
    fi;
    end_request()
}

inline write_primary() {
    item[PRIMARY] = (request == set -> value : NOTHING)
}

inline end_write() {
    acknowledge(p, value);
    end_request()
}

proctype serve(byte p) {
    mtype request = none;
    mtype state = idle;
    byte route, value, carried;
    byte forbidden; /* These values were old when the read began. */

    do
    :: d_step { view[p] = step; lease[p] = LEASE }

    /* One proxy's reads are enough to see every result, and the other's count as moves. */
    :: d_step { IS_IDLE && p == 0 -> request = get; forbidden = old; find_route() }
    :: d_step { IS_IDLE && p == 1 && view[p] >= ANNOUNCED -> request = move; find_route() }
    :: d_step { IS_IDLE && MAY_WRITE -> request = set; begin_write(p, value); find_route() }
    :: d_step {
        IS_IDLE && MAY_WRITE ->
        request = delete;
        may_miss = true;
        begin_write(p, value);
        find_route()
    }
    :: d_step { IS_IDLE && view[p] == MOVING -> request = dump; route = SWITCHED; state = dumping }

    /* A request begins again if the ring has changed, or its lock is gone. */
    :: d_step { IS_WAITING && !IS_CURRENT && lease[p] -> release_locks(); find_route() }
    :: d_step {
        IS_WAITING && IS_CURRENT && lease[p] && state == locking &&
        lock[FUTURE] == FREE && lock[PRIMARY] == FREE ->
        lock[PRIMARY] = p + 1;
        lock[FUTURE] = p + 1;
        state = (request == set || request == delete -> writing : reading_primary)
    }

    /* The proxy checks its lease, and sends the commands of its current state. */
    :: d_step {
        IS_WAITING && IS_CURRENT && lease[p] && state != locking && state != finishing ->
        flight[p] = TIMEOUT + 1
    }

    /* A read asks both holders, and after two misses asks them again under the lock. */
    :: d_step {
        LANDS(asking_primary) ->
        if
        :: item[PRIMARY] || !HAS_OTHER -> answer(item[PRIMARY])
        :: else -> go_on(asking_other)
        fi
    }
    :: d_step {
        LANDS(asking_other) ->
        if
        :: item[OTHER] -> answer(item[OTHER])
        :: else -> go_on(locking)
        fi
    }

    /* Under the lock, the item is added on the primary and then dropped from the other holder. */
    :: d_step {
        LANDS(reading_primary) ->
        if
        :: item[PRIMARY] && request == get -> answer(item[PRIMARY])
        :: else -> go_on(reading_other)
        fi
    }
    :: d_step {
        LANDS(reading_other) ->
        if
        :: item[OTHER] -> carried = item[OTHER]; go_on(adding)
        :: else -> answer(NOTHING)
        fi
    }
    :: d_step {
        LANDS(adding) ->
        item[PRIMARY] = (item[PRIMARY] -> item[PRIMARY] : carried);
        go_on(dropping)
    }
    :: d_step { LANDS(dropping) -> item[OTHER] = NOTHING; answer(carried) }

    /* A write and the delete on the other holder are sent at once, and land in either order. */
    :: d_step { LANDS(writing) && !HAS_OTHER -> write_primary(); end_write() }
    :: d_step { LANDS(writing) && HAS_OTHER -> write_primary(); state = writing_other }
    :: d_step { LANDS(writing) && HAS_OTHER -> item[OTHER] = NOTHING; state = writing_primary }
    :: d_step { LANDS(writing_other) -> item[OTHER] = NOTHING; end_write() }
    :: d_step { LANDS(writing_primary) -> write_primary(); end_write() }

    /* Once a dump has found nothing, the mover outwaits the locks and ends the change. */
    :: d_step {
        LANDS(dumping) ->
        if
        :: item[FORMER] -> end_request()
        :: else ->
#ifndef WITHOUT_WAIT_AFTER_DUMP
            is_lock_early = lock[FUTURE] != FREE;
#endif
            go_on(finishing)
        fi
    }
    :: d_step { state == finishing && !is_lock_early -> step = FINISHED; end_request() }

    /* The proxy dies, and another starts in its place. */
    :: d_step { !flight[p] -> end_request(); lease[p] = 0; view[p] = BEFORE }
#ifdef WITHOUT_FOLLOWING
    /* It serves by its own list until it first reads the record. */
    :: d_step { !flight[p] -> end_request(); lease[p] = LEASE; view[p] = BEFORE }
    :: d_step { !flight[p] -> end_request(); lease[p] = LEASE; view[p] = FINISHED }
#endif
    od
}

#define MAY_EXPIRE(server) (lock[server] != FREE && !flight[lock[server] - 1])

init {
    atomic {
        item[FORMER] = 1;
        run serve(0);
        run serve(1)
    }

    do
    :: d_step {
        flight[0] != 1 && flight[1] != 1 ->
        COUNT_DOWN(wait);
        for (i : 0 .. PROXIES - 1) {
#ifndef WITHOUT_LEASE
            COUNT_DOWN(lease[i]);
#endif
            COUNT_DOWN(flight[i]);
            view[i] = (lease[i] -> view[i] : BEFORE) /* A lapsed reading is never used. */
        }
        skip
    }

    :: d_step {
        step == BEFORE ->
#if defined(WITHOUT_ANNOUNCED_STEP)
        step = SWITCHED;
        wait = STEP_WAIT
#elif defined(WITHOUT_ANNOUNCED_WAIT)
        step = ANNOUNCED
#else
        step = ANNOUNCED;
        wait = STEP_WAIT
#endif
    }
    :: d_step {
        step == ANNOUNCED && wait == 0 ->
        step = SWITCHED;
#ifndef WITHOUT_SWITCHED_WAIT
        wait = STEP_WAIT
#endif
    }
    :: d_step { step == SWITCHED && wait == 0 -> step = MOVING }

    :: d_step { MAY_EXPIRE(FORMER) -> lock[FORMER] = FREE }
    :: d_step { MAY_EXPIRE(FUTURE) -> lock[FUTURE] = FREE; is_lock_early = false }

#define LOSE(server) \
    d_step { losses < LOSSES && item[server] -> losses++; item[server] = NOTHING; may_miss = true }
    :: LOSE(FORMER)
    :: LOSE(FUTURE)
    od
}
