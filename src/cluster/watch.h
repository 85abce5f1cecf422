/*
 * Tells when a file has changed and its writer has finished. Changes are found by polling its
 * status, which sees through any swap of links or mounts. inotify only adds whether some process
 * has written to it and not yet closed it.
 */
#pragma once

#include "base/stamp.h"
#include "net/loop.h"

struct watch {
    const char *path; /* borrowed */
    void (*changed)(struct watch *watch);
    struct file_stamp handled; /* the owner sets this whenever it reads the file */
    struct file_stamp seen;
    unsigned quiet_polls;
    struct timer poll;
    int notifier; /* -1 while off */
    int directory;
    bool is_being_written;
};

/* Starts out off. */
void watch_init(struct watch *watch, struct loop *loop, const char *path,
                void (*changed)(struct watch *watch));
void watch_set(struct watch *watch, bool on);
