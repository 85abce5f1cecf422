/*
 * The set of monitors: one for each server, kept across reloads. It creates and owns them, gives
 * them the workers' failure reports, and builds each topology from their servers. The daemon and
 * the migration call it, on the control thread.
 */
#pragma once

#include "recovery/monitor.h"

/* Call with the owner's fields set. */
void recovery_init(struct recovery *recovery);

/* Call once the workers have stopped. */
void recovery_destroy(struct recovery *recovery);

/* Call when `discoveries`, which are those of `config`, have changed. Servers follow their
 * addresses. */
void recovery_follow_discoveries(struct recovery *recovery, const struct config *config);

/* Keeps a monitor for a server of `pool` under the next topology, even if that lacks the server. */
struct monitor *recovery_watch(struct recovery *recovery, const struct server_config *server,
                               const struct pool_config *pool, const struct config *current);

/* Readies a monitor for each server of the next topology, so that its state is right by then. */
void recovery_enlist(struct recovery *recovery, const struct config *config,
                     const struct other_layouts *others);

/* Call next, with the same arguments. It publishes that topology, and retires other monitors. */
void recovery_publish(struct recovery *recovery, struct config *config,
                      const struct other_layouts *others);

/* The process is stopping: tries once more to repair each server, or else cleans its stand-ins. */
void recovery_last_chance(struct recovery *recovery);
bool recovery_has_work_left(const struct recovery *recovery);
