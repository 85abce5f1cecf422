/*
 * Puts each new topology in force, and sees the migration through that it begins: it starts and
 * ends the mover, or times `migration_window`, and then publishes a topology without the former
 * layouts. The daemon owns it, and it runs on the control thread.
 */
#pragma once

#include "base/numbers.h"
#include "migration/mover.h"
#include "migration/refiller.h"
#include "recovery/recovery.h"

struct migration {
    struct recovery *recovery;
    struct replicator *replicator; /* That of the worker which moves keys; NULL until that runs. */
    struct mover *mover;           /* NULL unless its thread runs. */
    struct refiller refiller;
    uint64_t change; /* The fingerprint of the change that is under way, or 0. */
    uint64_t started;
    uint64_t ended;        /* When the last one did, or 0. */
    uint64_t moved_before; /* The keys that this proxy had moved by then. */
    struct timer window;
    struct timer announcement;
    /* The last topology of a migration, until its marks are deleted. One reference, or NULL. */
    struct topology *finished;
    struct timer mark_deletion; /* It also runs while the deletions may be on their way. */
    /* One for each ring that has ended since that timer last ran out. */
    struct numbers spent_marks;
    /* While there is a fleet, this publishes the topology that follows a mover's work. */
    void (*drained)(void *context, const struct mover *mover);
    void *context;
};

void migration_init(struct migration *migration, struct recovery *recovery);

/* Call once the workers run, and migration_stop() before they stop. */
void migration_start(struct migration *migration, struct replicator *replicator);
void migration_stop(struct migration *migration);

/* Puts `config` in force, and retains it. */
void migration_apply(struct migration *migration, struct config *config);

/* Does that with the given layouts. `old` is the topology that was serving, if any was. */
void migration_publish(struct migration *migration, const struct topology *old,
                       struct config *config, struct other_layouts others);

/* The `hand_back` callback of the recovery; `context` is the migration. */
bool migration_hand_back(void *context, const struct server *server);

/* Whether `server` is removed, and the running migration has drained it. */
bool migration_has_drained(const struct migration *migration, const struct server *server);

/* Returns the number of keys that this proxy has moved in the migration that is under way. */
uint64_t migration_keys_moved(const struct migration *migration);

/* The process is stopping: lifts the throttle. Says whether there is anything to wait for. */
bool migration_hurry(struct migration *migration);
