/*
 * Decides which layouts the next topology needs beside its current one. The migration calls it, on
 * the control thread. It does no I/O, and its results borrow from its arguments.
 */
#pragma once

#include "cluster/topology.h"

/* Adds a former layout, unless it places keys like another. The newest must be added first. */
void layouts_add_former(struct other_layouts *others, struct layout former, struct config *current);

/* Returns those for a change to `config`. `old` is NULL at start-up. */
struct other_layouts layouts_for_config(const struct topology *old, struct config *config);

/* Returns those for when the former layouts have been emptied. */
struct other_layouts layouts_without_formers(const struct topology *old);

/* Sets those that move keys from stand-ins back to `server`. Returns false if that cannot be. */
bool layouts_for_hand_back(const struct topology *old, const struct server *server,
                           struct other_layouts *others);

/*
 * Adds the rings that are new, of the pools without a fleet. A ring is new from when it comes into
 * play in a running proxy until the migration ends. `old` is NULL at start-up.
 */
void layouts_note_new_rings(struct other_layouts *others, const struct topology *old,
                            struct config *current);
