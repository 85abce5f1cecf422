/*
 * The latest requests that took longer than `slow_log_threshold`. Workers add to it, and admin/
 * reads it. The cluster owns it, and it has its own mutex.
 */
#pragma once

#include <pthread.h>

#include "cluster/hot_keys.h"
#include "net/address.h"

#define SLOW_LOG_LENGTH 32

/* Durations are in microseconds, and texts are printable ASCII unless they are a server's address.
 */
struct slow_entry {
    int64_t time;        /* A Unix time. */
    const char *command; /* This is static. */
    struct hot_key_text key;
    char client[64];
    char server[ADDRESS_TEXT_SIZE]; /* The one that it was last sent to. It may be empty. */
    uint32_t duration;
    uint32_t waited;                         /* The part before it was last sent. */
    char waited_for[ADDRESS_TEXT_SIZE + 64]; /* It is empty if there was no wait to speak of. */
};

struct slow_log {
    pthread_mutex_t mutex;
    struct slow_entry *entries; /* It is NULL until the first. */
    size_t count;               /* Of all that there have been. */
};

void slow_log_add(struct slow_log *log, const struct slow_entry *entry);

/* Returns a copy, with the latest first, for the caller to free. */
struct slow_entry *slow_log_read(struct slow_log *log, size_t *count);
