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

void histogram_subtract(struct histogram *total, const struct histogram *earlier)
{
    for (size_t bucket = 0; bucket <= LATENCY_BOUND_COUNT; bucket++)
        counter_add(&total->buckets[bucket], -earlier->buckets[bucket]);
    counter_add(&total->microseconds, -earlier->microseconds);
}

double histogram_p99(const struct histogram *histogram)
{
    double left = 0.99 * (double)histogram_count(histogram), lower = 0;
    if (left == 0)
        return -1;
    for (size_t bucket = 0; bucket < LATENCY_BOUND_COUNT; lower = latency_bounds[bucket++]) {
        double count = (double)histogram->buckets[bucket];
        if (left <= count)
            return (lower + (latency_bounds[bucket] - lower) * left / count) / 1e6;
        left -= count;
    }
    return lower / 1e6;
}
