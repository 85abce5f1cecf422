/* The life of the process: start, signals and stop. Runs on the main thread. */
#pragma once

#include "cluster/reload.h"
#include "cluster/stop.h"

#define DAEMON_SIGNAL_COUNT 3

/* Start from zero. */
struct daemon {
    struct cluster cluster;
    struct door door;
    struct reloader reloader;
    struct stop stop;
    struct event signals[DAEMON_SIGNAL_COUNT];
};

/* Call first thing, so that a signal sent during start-up waits instead of killing the process. */
void daemon_defer_signals(void);

/*
 * Takes over `config`, which came from `path` unless that is NULL. On failure too the caller must
 * call daemon_finish().
 */
bool daemon_start(struct daemon *daemon, struct config *config, const char *path,
                  struct problem *problem);

/* Returns when a signal has stopped it. */
void daemon_run(struct daemon *daemon);
void daemon_finish(struct daemon *daemon);
