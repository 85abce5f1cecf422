/*
 * Tells the reloader, which owns it, when a file has changed and its writer has finished. It runs
 * on the control thread. Changes are found by polling the file's status, which sees through any
 * swap of links or mounts. inotify only adds whether some process has written to it and not yet
 * closed it.
 */
#pragma once

#include "base/stamp.h"
#include "net/loop.h"

struct file_watch {
    const char *path; /* Borrowed. */
    void (*changed)(struct file_watch *watch);
    struct file_stamp handled; /* The owner sets this whenever it reads the file. */
    struct file_stamp seen;
    unsigned quiet_polls;
    struct timer poll;
    int notifier; /* It is -1 while the watch is off. */
    int directory;
    bool is_being_written;
};

/* The watch starts out off. */
void file_watch_init(struct file_watch *watch, struct loop *loop, const char *path,
                     void (*changed)(struct file_watch *watch));
void file_watch_set(struct file_watch *watch, bool on);
