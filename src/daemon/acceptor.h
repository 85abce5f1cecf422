/*
 * Accepts clients, within max_clients, and gives them to the workers in rotation. The daemon owns
 * it and calls it on the control thread, and it owns the listeners. Those run on the first worker's
 * thread, so that with one worker a new client wakes no other.
 */
#pragma once

#include "daemon/control.h"

/* One listener, and what its clients are. */
struct client_listener {
    struct acceptor *acceptor;
    struct listener *listener;
    struct scope *scope;
    bool is_tls;
};

struct acceptor {
    struct control *control;
    struct thread_context *thread; /* The first worker's. */
    struct client_listener *listeners;
    size_t count;
    size_t next_worker;
    size_t descriptor_limit;
    uint64_t limit_read_at;
};

/* Listens on the configured addresses. On failure too the caller must call acceptor_close(). */
bool acceptor_open(struct acceptor *acceptor, struct control *control, struct problem *problem);

/* Until this is called, new clients wait. */
void acceptor_start(struct acceptor *acceptor);

/* It may be zeroed, or closed already. Call it before the workers stop. */
void acceptor_close(struct acceptor *acceptor);
