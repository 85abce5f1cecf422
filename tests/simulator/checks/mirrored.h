/*
 * The check that a mirror of writes or invalidations catches up. Within a minute of the last write,
 * none of its replicas has a value that an acknowledged write has replaced, unless a proxy has
 * ended since about then. And a mirror of writes still has every constant, unless it lost its
 * items.
 */
#pragma once

/* Call on a thread, once the faults and the load have ended. */
void mirrored_check(void);
