/*
 * The life of the process: start, signals and stop. `mcring` without a subcommand calls it, on the
 * main thread, which becomes the control thread.
 */
#pragma once

#include "config/config.h"

/* Call first thing, so that a signal sent during start-up waits instead of killing the process. */
void daemon_defer_signals(void);

/*
 * Takes over `config`, which came from `path` unless that is NULL, and serves until a signal stops
 * it. Returns false, having logged why, if it could not start.
 */
bool daemon_run(struct config *config, const char *path);
