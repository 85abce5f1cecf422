/* The life of the process: start, signals, reloads and stop. Runs on the main thread. */
#pragma once

#include "config/config.h"

/* Call first thing, so that a signal sent during start-up waits instead of killing the process. */
void daemon_defer_signals(void);

/* Takes over `config`, which came from `path` unless that is NULL. False if it could not start. */
bool daemon_run(struct config *config, const char *path);
