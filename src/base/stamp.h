/* Enough of a file's status to tell that it has changed. All zero for a missing file. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/stat.h>

struct file_stamp {
    uint64_t device;
    uint64_t inode;
    int64_t size;
    int64_t changed; /* nanoseconds */
};

/* Follows symbolic links. */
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
