#include "cluster/counters.h"

const uint32_t latency_bounds[] = {50,    100,   250,   500,    1000,   2500,   5000,
                                   10000, 25000, 50000, 100000, 250000, 500000, 1000000};

void histogram_merge(struct histogram *total, const struct histogram *part)
{
    for (size_t bucket = 0; bucket <= LATENCY_BOUND_COUNT; bucket++)
        counter_add(&total->buckets[bucket], part->buckets[bucket]);
    counter_add(&total->microseconds, part->microseconds);
}

uint64_t histogram_count(const struct histogram *histogram)
{
    uint64_t count = 0;
    for (size_t bucket = 0; bucket <= LATENCY_BOUND_COUNT; bucket++)
        count += histogram->buckets[bucket];
    return count;
}
