/*
 * The promise, as all the models check it. Nothing here is visible to the modelled proxies.
 *
 * There is one key. It starts with value 1, and each write or delete has the next number. A value
 * is older than a write if its own write was acknowledged before that write began. So writes that
 * overlap may take effect in either order, and one that is never acknowledged may take effect at
 * any time.
 *
 * Time passes in ticks, and any number of steps can happen within one. LEASE ticks stand both for
 * the 900 ms for which a reading of the record is good and for the "one second" of the promise.
 */

#ifndef LEASE
#define LEASE 1
#endif
#ifndef WRITES
#define WRITES 2
#endif

#define PROXIES 2
#define NOTHING 0
#define BIT(value) (1 << (value))
#define COUNT_DOWN(timer) timer = (timer > 0 -> timer - 1 : 0)

byte newest = 1;            /* This is the number of the last write that has begun. */
byte acknowledged = BIT(1); /* These values are acknowledged. Only writes to come need to know. */
byte older[PROXIES];        /* These had been when the proxy's current write began. */
byte old;                   /* These are older than an acknowledged write. */
byte old_before[LEASE];     /* Entry n is what `old` was n + 1 ticks ago. */
byte expired;               /* These have been old for a second or more. */

#define MAY_WRITE (newest <= WRITES)

hidden byte i, j;
hidden byte fresh_read;

inline begin_write(proxy, value) {
    newest++;
    value = newest;
    older[proxy] = acknowledged;
    acknowledged = (MAY_WRITE -> acknowledged : 0)
}

inline acknowledge(proxy, value) {
    acknowledged = (MAY_WRITE -> acknowledged | BIT(value) : 0);
    old = old | older[proxy];
    older[proxy] = 0
}

inline age_old_values() {
    for (i : 1 .. LEASE - 1) {
        old_before[LEASE - i] = old_before[LEASE - i - 1]
    }
    old_before[0] = old;
    expired = old_before[LEASE - 1]
}

/* The test recognises a stale read by the name of the variable in this assertion. */
#define check_read(value, forbidden) \
    fresh_read = ((BIT(value) & (forbidden)) == 0); \
    assert(fresh_read)
