#include "proxy/commons.h"

#include <stdlib.h>
#include <sys/random.h>

#include "base/clock.h"
#include "base/memory.h"

void commons_init(struct commons *commons, size_t worker_count)
{
    *commons = (struct commons){.started = clock_milliseconds(), .worker_count = worker_count};
    pthread_mutex_init(&commons->topology_mutex, NULL);
    ledger_init(&commons->ledger);
    commons->counters = memory_zeroed(worker_count + 1, sizeof(struct counters *));
    for (size_t index = 0; index <= worker_count; index++)
        commons->counters[index] = memory_zeroed(1, sizeof(struct counters));
    if (getrandom(&commons->seed, sizeof commons->seed, GRND_NONBLOCK) < 0)
        commons->seed = clock_nanoseconds();
    commons->hot_reports = memory_zeroed(worker_count, sizeof *commons->hot_reports);
    for (size_t index = 0; index < worker_count; index++)
        pthread_mutex_init(&commons->hot_reports[index].mutex, NULL);
    commons->write_counters = memory_zeroed(WRITE_COUNTERS, sizeof *commons->write_counters);
}

void commons_destroy(struct commons *commons)
{
    topology_release(commons->topology);
    for (size_t index = 0; index <= commons->worker_count; index++)
        free(commons->counters[index]);
    free(commons->counters);
    free(commons->hot_reports);
    free((void *)commons->write_counters);
}

void commons_publish(struct commons *commons, struct topology *topology)
{
    pthread_mutex_lock(&commons->topology_mutex);
    struct topology *old = commons->topology;
    commons->topology = topology;
    commons->version = topology->version;
    pthread_mutex_unlock(&commons->topology_mutex);
    topology_release(old);
}

struct topology *commons_topology(struct commons *commons)
{
    pthread_mutex_lock(&commons->topology_mutex);
    struct topology *topology = topology_retain(commons->topology);
    pthread_mutex_unlock(&commons->topology_mutex);
    return topology;
}

uint64_t commons_total(const struct commons *commons, enum counter counter)
{
    uint64_t total = 0;
    for (size_t index = 0; index <= commons->worker_count; index++)
        total += commons->counters[index]->values[counter];
    return total;
}

bool commons_is_settled(const struct commons *commons, uint64_t version)
{
    for (size_t index = 0; index < commons->worker_count; index++) {
        if (commons->counters[index]->settled_version < version)
            return false;
    }
    return true;
}
