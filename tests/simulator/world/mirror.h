/*
 * The pool that the main one mirrors to, if the plan has one. The seed decides its settings. Its
 * servers are no part of the other checks' picture, so none of their faults excuses anything there.
 */
#pragma once

#include "simulator/kernel/bytes.h"
#include "simulator/world/keys.h"

struct mirror_plan {
    const char *commands;
    bool is_replicated; /* Every server has every key. */
    bool needs_quorum;  /* It refuses writes unless two replicas are live. */
    bool has_fleet;
    bool fails_over;
    uint64_t timeout;
};

/* Only mirror_init() writes it. */
extern struct mirror_plan mirror_plan;

void mirror_init(void);

/* Appends the `mirror` line to the main pool's section, and then the mirror's own section. */
void mirror_write_settings(struct bytes *out);

static inline bool mirror_gets(const char *commands)
{
    return plan.mirror_servers > 0 && strcmp(mirror_plan.commands, commands) == 0;
}

/* The servers on which a reader of the mirror would find the key while all are up. */
struct server_set mirror_replicas(const struct key *key);

/* Under `invalidations`, starts the thread that plays the other region, and fills its cache. */
void mirror_start_region(void);
