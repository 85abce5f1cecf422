/*
 * The life of the process: start, signals and stop. `mcring` without a subcommand calls it, on the
 * main thread, which becomes the control thread.
 */
#pragma once

#include "config/config.h"

/* Call first thing. It takes inherited sockets, and has signals wait until start-up is over. */
void daemon_prepare(void);

/*
 * Takes over `config`, which came from `path` unless that is NULL, and serves until a signal stops
 * it. Returns false, having logged why, if it could not start.
 */
bool daemon_run(struct config *config, const char *path);
