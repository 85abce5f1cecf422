/*
 * A stamp is a plain value with enough of a file's status to tell that the file has changed. The
 * loader of a configuration takes one, and daemon/ compares it on the control thread.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/stat.h>

struct file_stamp {
    uint64_t device;
    uint64_t inode;
    int64_t size;
    int64_t changed; /* In nanoseconds. */
};

/* Follows symbolic links. The stamp of a missing file is all zero. */
static inline struct file_stamp file_stamp(const char *path)
{
    struct stat status;
    if (stat(path, &status) < 0)
        return (struct file_stamp){0};
    return (struct file_stamp){status.st_dev, status.st_ino, status.st_size,
                               (int64_t)status.st_ctim.tv_sec * 1000000000 +
                                   status.st_ctim.tv_nsec};
}

static inline bool file_stamp_equal(struct file_stamp left, struct file_stamp right)
{
    return left.device == right.device && left.inode == right.inode && left.size == right.size &&
           left.changed == right.changed;
}
