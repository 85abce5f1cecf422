#include "cluster/slow_log.h"

#include "base/memory.h"

void slow_log_add(struct slow_log *log, const struct slow_entry *entry)
{
    pthread_mutex_lock(&log->mutex);
    if (log->entries == NULL)
        log->entries = memory_zeroed(SLOW_LOG_LENGTH, sizeof *entry);
    log->entries[log->count++ % SLOW_LOG_LENGTH] = *entry;
    pthread_mutex_unlock(&log->mutex);
}

struct slow_entry *slow_log_read(struct slow_log *log, size_t *count)
{
    pthread_mutex_lock(&log->mutex);
    *count = MIN(log->count, SLOW_LOG_LENGTH);
    struct slow_entry *copy = memory_zeroed(*count, sizeof *copy);
    for (size_t index = 0; index < *count; index++)
        copy[index] = log->entries[(log->count - 1 - index) % SLOW_LOG_LENGTH];
    pthread_mutex_unlock(&log->mutex);
    return copy;
}
