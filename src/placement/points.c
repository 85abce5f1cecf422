/* The ring method gives each server points on a ring, and lists servers clockwise from a key. */
#include <assert.h>
#include <endian.h>

#include "base/decimal.h"
#include "placement/method.h"

#define POINTS_PER_SERVER 160

static_assert(PLACEMENT_MOST_MEMBERS <= 1 << RING_OWNER_BITS, "a point must hold its owner");

/* Each operation rounds to single precision, as in the originals: 25 equal servers get 156 each. */
static uint64_t float_share_count(const struct placement *placement, const struct node *node)
{
    uint64_t weight = node->weight / WEIGHT_ONE;
    uint64_t total = placement->total_weight / WEIGHT_ONE;
    volatile float share = (float)weight / (float)total;
    volatile float points = share * POINTS_PER_SERVER;
    volatile float digests = points / 4 * (float)placement->count;
    return 4 * (uint64_t)digests;
}

static uint64_t point_count(const struct placement *placement, const struct node *node)
{
    uint64_t by_vnodes = (placement->plan.vnodes * node->weight + WEIGHT_ONE / 2) / WEIGHT_ONE;
    switch (placement->scheme->count) {
    case COUNT_VNODES_AT_LEAST_ONE:
        return by_vnodes > 0 ? by_vnodes : 1;
    case COUNT_VNODES:
        return by_vnodes;
    case COUNT_HUNDRED:
        return 100;
    case COUNT_SHARE:
        return POINTS_PER_SERVER * placement->count * node->weight / placement->total_weight;
    case COUNT_FLOAT_SHARE_IF_WEIGHTED:
        if (placement->total_weight == placement->count * WEIGHT_ONE)
            return POINTS_PER_SERVER;
        return float_share_count(placement, node);
    default:
        return float_share_count(placement, node);
    }
}

/* Going anticlockwise is going clockwise on the mirror image. */
static uint32_t position_of(const struct placement *placement, uint64_t hash, unsigned bits)
{
    uint32_t position = (uint32_t)(hash << (64 - bits) >> 32);
    return placement->scheme->anticlockwise ? ~position : position;
}

static void add_point(struct placement *placement, size_t node, uint64_t hash, unsigned bits)
{
    ring_add(&placement->ring, position_of(placement, hash, bits), (uint16_t)node);
}

/* Splits a label as nginx splits a server: a port is the digits after the last colon. */
static char *put_host_and_port(char *out, struct slice label)
{
    bool is_path = slice_starts_with(label, SLICE("unix:"));
    const char *colon = is_path ? NULL : memrchr(label.data, ':', label.length);
    if (colon != NULL && colon[1 + strspn(colon + 1, "0123456789")] == '\0') {
        char *end = slice_put(out, label);
        out[colon - label.data] = '\0';
        return end;
    }
    return slice_put(slice_put(out, slice_after(label, is_path ? 5 : 0)), SLICE("\0"));
}

static void add_chained_points(struct placement *placement, size_t node, uint64_t count)
{
    char text[PLACEMENT_LONGEST_LABEL + 1 + sizeof(uint32_t)];
    char *port_end = put_host_and_port(text, slice_of(placement->nodes[node].label));
    for (uint32_t point = 0; count > 0; count--) {
        uint32_t previous = htole32(point);
        memcpy(port_end, &previous, sizeof previous);
        point = (uint32_t)hash_of(HASH_CRC32A, slice_between(text, port_end + sizeof previous));
        add_point(placement, node, point, 32);
    }
}

static void add_numbered_points(struct placement *placement, size_t node, uint64_t count)
{
    enum point_source source = placement->scheme->points;
    const struct hash_function *hash =
        source == POINTS_KEY_HASH ? placement->hash
                                  : &hash_functions[source == POINTS_SHA1 ? HASH_SHA1 : HASH_XXH3];
    char text[PLACEMENT_LONGEST_LABEL + 1 + DECIMAL_MAX_DIGITS];
    char *number = slice_put(text, slice_of(placement->nodes[node].label));
    *number++ = source == POINTS_SHA1 ? ':' : '-';
    for (uint64_t index = 0; index < (source == POINTS_MD5_WORDS ? count / 4 : count); index++) {
        struct slice numbered = slice_between(text, decimal_put(number, index));
        if (source != POINTS_MD5_WORDS) {
            add_point(placement, node, hash->compute(numbered, &placement->plan.secret),
                      hash->bits);
            continue;
        }
        uint32_t words[4];
        hash_md5_words(numbered, words);
        for (size_t word = 0; word < 4; word++)
            add_point(placement, node, words[word], 32);
    }
}

/* The originals compare a short hash with 32-bit points, so keys fall at the ring's very start. */
static bool crowds_ring(const struct placement *placement)
{
    return placement->hash->bits < 32 && placement->scheme->points == POINTS_MD5_WORDS;
}

static void measure_crowded(const struct placement *placement, double *shares)
{
    uint32_t count = UINT32_C(1) << placement->hash->bits;
    for (uint32_t position = 0; position < count; position++)
        shares[ring_owner(&placement->ring, ring_find(&placement->ring, position))] += 1.0 / count;
}

static bool build(struct placement *placement, struct problem *problem)
{
    uint64_t total = 0;
    for (size_t node = 0; node < placement->count; node++)
        total += point_count(placement, &placement->nodes[node]);
    if (total == 0)
        return problem_set(problem, "the ring would have no points; raise vnodes or the weights");
    if (total > RING_MOST_POINTS)
        return problem_set(problem,
                           "the ring would have %llu points and the limit is %llu; "
                           "lower vnodes or scale the weights down",
                           (unsigned long long)total, (unsigned long long)RING_MOST_POINTS);
    for (size_t node = 0; node < placement->count; node++) {
        uint64_t count = point_count(placement, &placement->nodes[node]);
        if (placement->scheme->points == POINTS_CRC_CHAIN)
            add_chained_points(placement, node, count);
        else
            add_numbered_points(placement, node, count);
    }
    ring_finish(&placement->ring);
    double shares[PLACEMENT_MOST_MEMBERS] = {0};
    if (crowds_ring(placement))
        measure_crowded(placement, shares);
    else
        ring_measure(&placement->ring, shares);
    for (size_t node = 0; node < placement->count; node++)
        placement->nodes[node].share = shares[node];
    return true;
}

static size_t first_point(const struct placement *placement, struct slice key)
{
    unsigned bits = placement->scheme->widens_hash ? 64
                    : crowds_ring(placement)       ? 32
                                                   : placement->hash->bits;
    return ring_find(&placement->ring, position_of(placement, method_hash(placement, key), bits));
}

static size_t first(const struct placement *placement, struct slice key)
{
    return ring_owner(&placement->ring, first_point(placement, key));
}

static void list(const struct placement *placement, struct slice key,
                 struct preferences *preferences)
{
    const struct ring *ring = &placement->ring;
    size_t point = first_point(placement, key);
    for (size_t left = ring->count;
         left > 0 && preferences_offer(preferences, ring_owner(ring, point)); left--)
        point = point + 1 < ring->count ? point + 1 : 0;
}

const struct method ring_method = {build, first, list};
