/*
 * The control thread's own requests. A monitor sends a round of them, to its own server or to
 * others, and its `step` task runs when the last has been answered or has failed.
 */
#pragma once

#include "proxy/link.h"

struct monitor;

/* How the round went on the sender's own server. */
struct round {
    size_t outstanding;
    bool lost;      /* the connection failed */
    bool is_silent; /* see struct link_failure */
    bool refused;   /* it answered with an error */
    struct problem cause;
    uint64_t marks_version; /* of the topology, when it stored the leftover mark */
};

extern const struct link_handlers errand_handlers;

/* A value, if the command has one, is empty. */
void errand_send(struct monitor *sender, const struct command *command);

/* Starts a round that stores the leftover mark which is owed (proxy/server.h), and reads it back.
 */
void errand_store_mark(struct monitor *sender);

/* Makes sure that `target` never serves its copy of `key`: by a delete, or else by a hint. */
void errand_invalidate(struct monitor *sender, struct monitor *target, struct slice key);

/* Drops the errands on a monitor's link, when the process is stopping. */
void errands_cancel(struct monitor *target);
