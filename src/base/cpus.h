/*
 * This module counts the CPUs that the process may use. The control thread asks at start, to choose
 * the number of workers for `threads = auto`. Nothing is kept between calls.
 */
#pragma once

/* Returns how many CPUs this process can keep busy, given its affinity and its cgroup's quota. */
unsigned cpus_available(void);

/*
 * Returns the tightest CPU quota, rounded up, on the cgroup `path` or its parents in the hierarchy
 * mounted at `root` (version 2, or the cpu controller of version 1). 0 means no quota.
 */
unsigned cpus_quota(const char *root, const char *path);
