/*
 * Builds a new configuration on a short-lived thread, and puts it in force on the control thread:
 * when asked, when the watched file changes, and when discovery finds other servers. The daemon
 * owns it.
 */
#pragma once

#include "daemon/control.h"
#include "daemon/file_watch.h"
#include "discovery/resolver.h"

struct reloader {
    struct control *control; /* NULL if it was never initialised. */
    const char *path;        /* Borrowed, or NULL if there is no file. */
    struct section started;
    struct address_list listening;
    struct address_list listening_tls;
    bool is_exposed;   /* The log has warned that a listener is open to all. */
    struct load *load; /* The one that is running, or NULL. */
    bool is_wanted_again;
    struct file_watch watch;
    struct timer rediscover;
    struct resolver resolver;
};

/* Remembers what only a restart can change. On failure too it must be destroyed. */
bool reloader_init(struct reloader *reloader, struct control *control, const char *path,
                   struct problem *problem);

/* Call before control_stop(). */
void reloader_destroy(struct reloader *reloader);

void reloader_start(struct reloader *reloader);

/* Whether a changed configuration is being built, or is about to be. */
bool reloader_is_busy(const void *reloader);
