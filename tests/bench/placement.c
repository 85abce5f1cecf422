/*
 * Lookup time, build time, memory, balance and movement of each placement, as Markdown tables.
 * Exits 1 if a ketama lookup costs more than half of libmemcached's.
 */
#include <libmemcached/memcached.h>
#include <malloc.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/list.h"
#include "placement/placement.h"

#define KEYS 1000000
#define KEY_LENGTH 16
#define MOST_SERVERS 1000
#define ROUNDS 5

static char keys[KEYS][KEY_LENGTH + 1];
static struct member members[MOST_SERVERS];
static volatile size_t sink;

static void make_inputs(void)
{
    static char hosts[MOST_SERVERS][16], addresses[MOST_SERVERS][24];
    for (unsigned index = 0; index < KEYS; index++)
        snprintf(keys[index], sizeof keys[index], "key:%012llx",
                 (unsigned long long)(hash_mix(index) >> 16));
    for (unsigned index = 0; index < MOST_SERVERS; index++) {
        snprintf(hosts[index], sizeof hosts[index], "10.0.%u.%u", index / 250, index % 250 + 1);
        snprintf(addresses[index], sizeof addresses[index], "10.0.%u.%u:11211", index / 250,
                 index % 250 + 1);
        members[index] = (struct member){NULL,  addresses[index], hosts[index],
                                         11211, WEIGHT_ONE,       .server = index};
    }
}

static struct placement *build(enum scheme_kind scheme, size_t count, uint32_t vnodes)
{
    struct placement_plan plan = {scheme, schemes[scheme].hash, .vnodes = vnodes,
                                  .members = members, .count = count};
    struct problem problem;
    return placement_build(&plan, &problem);
}

static size_t ask_mcring(const void *placement, const char *key)
{
    return placement_owner(placement, (struct slice){key, KEY_LENGTH});
}

static size_t ask_libmemcached(const void *client, const char *key)
{
    return memcached_generate_hash(client, key, KEY_LENGTH);
}

/* Nanoseconds, in the best round. Each key depends on the last answer, so no lookups overlap. */
static double time_lookups(size_t (*ask)(const void *, const char *), const void *subject)
{
    double best = INFINITY;
    size_t next = 0, answer = 0;
    for (int round = 0; round < ROUNDS; round++) {
        uint64_t start = clock_nanoseconds(), count = 0;
        for (; clock_nanoseconds() - start < 40000000; count += 1000) {
            for (int index = 0; index < 1000; index++)
                answer = ask(subject, keys[(next++ + (answer >> 20)) % KEYS]);
        }
        best = fmin(best, (double)(clock_nanoseconds() - start) / (double)count);
    }
    sink = answer;
    return best;
}

static size_t heap_bytes(void)
{
    struct mallinfo2 heap = mallinfo2();
    return heap.uordblks + heap.hblkhd;
}

static void print_costs(enum scheme_kind scheme)
{
    double figures[3][3];
    for (size_t size = 0, count = 10; size < 3; size++, count *= 10) {
        size_t heap = heap_bytes();
        uint64_t start = clock_nanoseconds();
        struct placement *placement = build(scheme, count, schemes[scheme].vnodes);
        figures[1][size] = (double)(clock_nanoseconds() - start) / 1e6;
        figures[2][size] = (double)(heap_bytes() - heap) / 1024;
        figures[0][size] = time_lookups(ask_mcring, placement);
        placement_free(placement);
    }
    for (size_t kind = 0; kind < 3; kind++)
        printf(kind == 1 ? " %.1f / %.1f / %.1f |" : " %.0f / %.0f / %.0f |", figures[kind][0],
               figures[kind][1], figures[kind][2]);
}

static void print_balance(enum scheme_kind scheme, uint32_t vnodes)
{
    struct placement *before = build(scheme, 100, vnodes), *after = build(scheme, 101, vnodes);
    double counts[100] = {0}, moved = 0, squares = 0, largest = 0;
    for (size_t index = 0; index < KEYS; index++) {
        size_t owner = ask_mcring(before, keys[index]);
        counts[owner] += 100.0 / KEYS;
        moved += owner != ask_mcring(after, keys[index]);
    }
    for (size_t index = 0; index < 100; index++) {
        squares += (counts[index] - 1) * (counts[index] - 1);
        largest = fmax(largest, counts[index]);
    }
    printf(" %.1f%% | +%.0f%% | %.2f%% |", 100 * sqrt(squares / 100), 100 * (largest - 1),
           100 * moved / KEYS);
    placement_free(before);
    placement_free(after);
}

static double time_libmemcached(memcached_behavior_t behavior)
{
    memcached_st *client = memcached_create(NULL);
    memcached_behavior_set(client, behavior, 1);
    for (size_t index = 0; index < 100; index++)
        memcached_server_add(client, members[index].host, members[index].port);
    double time = time_lookups(ask_libmemcached, client);
    memcached_free(client);
    return time;
}

static bool compare_with_libmemcached(void)
{
    struct placement *placement = build(SCHEME_KETAMA, 100, schemes[SCHEME_KETAMA].vnodes);
    double ours = time_lookups(ask_mcring, placement);
    double plain = time_libmemcached(MEMCACHED_BEHAVIOR_KETAMA);
    double weighted = time_libmemcached(MEMCACHED_BEHAVIOR_KETAMA_WEIGHTED);
    placement_free(placement);
    double ratio = ours / fmin(plain, weighted);
    printf("\nWith 100 servers: ketama %.0f ns; libmemcached ketama %.0f ns, weighted %.0f ns. "
           "Ratio %.2f %s <= 0.5\n",
           ours, plain, weighted, ratio, ratio <= 0.5 ? "meets" : "MISSES");
    return ratio <= 0.5;
}

int main(void)
{
    make_inputs();
    puts("| Placement | Spread | Fullest | Moved | Lookup, ns | Build, ms | Memory, KiB |\n| --- | "
         "--- | --- | --- | --- | --- | --- |");
    for (enum scheme_kind scheme = 0; scheme < SCHEME_COUNT; scheme++) {
        printf("| `%s` |", schemes[scheme].name);
        print_balance(scheme, schemes[scheme].vnodes);
        print_costs(scheme);
        putchar('\n');
    }
    static const uint32_t vnodes[] = {1, 10, 100, 160, 1000, 3000, 10000};
    puts("\n| `vnodes` | Spread | Fullest | Moved |\n| --- | --- | --- | --- |");
    for (size_t index = 0; index < COUNT_OF(vnodes); index++) {
        printf("| %u |", vnodes[index]);
        print_balance(SCHEME_KETAMA, vnodes[index]);
        putchar('\n');
    }
    return compare_with_libmemcached() ? 0 : 1;
}
