/*
 * Estimates how far a migration has come, for the status. The proxy that is emptying a server knows
 * how many keys are left there. For any other server the estimate comes from its item count.
 */
#pragma once

#include "admin/pages.h"

/* A figure that cannot be estimated is negative. */
struct migration_progress {
    bool is_active;
    double seconds;
    size_t servers;
    size_t servers_done;
    double keys_left;
    double fraction_done;
    double seconds_left;
    const char *waits_for; /* The address of a server without which it cannot end, or NULL. */
    bool is_paused;
    bool is_finishing; /* All keys are moved, and a fleet waits for copies that may be under way. */
    bool waits_for_window; /* Some keys move only when used, so it ends after `migration_window`. */
};

struct migration_progress progress_of_migration(const struct admin *admin);
