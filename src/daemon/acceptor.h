/*
 * Accepts clients on the control thread, within max_clients, and gives them to the workers in
 * rotation. The daemon owns it, and it owns the listeners.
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
    struct client_listener *listeners;
    size_t count;
    size_t next_worker;
};

/* Listens on the configured addresses. On failure too the caller must call acceptor_close(). */
bool acceptor_open(struct acceptor *acceptor, struct control *control, struct problem *problem);

/* It may be zeroed, or closed already. */
void acceptor_close(struct acceptor *acceptor);
