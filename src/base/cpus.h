#pragma once

/* How many CPUs this process can keep busy, given its affinity and its cgroup's quota. */
unsigned cpus_available(void);

/*
 * The tightest CPU quota, rounded up, on the cgroup `path` or its parents in the hierarchy mounted
 * at `root` (version 2, or the cpu controller of version 1). 0 if there is none.
 */
unsigned cpus_quota(const char *root, const char *path);
