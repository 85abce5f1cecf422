#include "placement/placement.h"

#include <assert.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/decimal.h"
#include "base/memory.h"
#include "placement/zones.h"

/* docs/internals.md specifies each scheme. None may ever change. */
const struct scheme schemes[] = {
    [SCHEME_KETAMA] = {"ketama", &ring_method, HASH_XXH3, WEIGHTS_ANY, LABEL_ADDRESS, ORDER_LABEL,
                       COUNT_VNODES_AT_LEAST_ONE, POINTS_XXH3, .vnodes = 3000, .widens_hash = true},
    [SCHEME_RENDEZVOUS] = {"rendezvous", &rendezvous_method, HASH_XXH3, WEIGHTS_ANY, LABEL_ADDRESS,
                           ORDER_LABEL, .widens_hash = true},
    [SCHEME_JUMP] = {"jump", &jump_method, HASH_XXH3, WEIGHTS_NONE, LABEL_ADDRESS, ORDER_LISTED,
                     .widens_hash = true, .is_positional = true},
    [SCHEME_MAGLEV] = {"maglev", &maglev_method, HASH_XXH3, WEIGHTS_ANY, LABEL_ADDRESS, ORDER_LABEL,
                       .widens_hash = true},
    [SCHEME_MODULO] = {"modulo", &modulo_method, HASH_XXH3, WEIGHTS_NONE, LABEL_ADDRESS,
                       ORDER_LISTED, .is_positional = true},

    [SCHEME_LIBMEMCACHED] = {"libmemcached", &ring_method, HASH_MD5, WEIGHTS_WHOLE, LABEL_SHORT,
                             ORDER_LISTED, COUNT_FLOAT_SHARE, POINTS_MD5_WORDS},
    [SCHEME_LIBMEMCACHED_CONSISTENT] = {"libmemcached-consistent", &ring_method, HASH_ONE_AT_A_TIME,
                                        WEIGHTS_NONE, LABEL_SHORT, ORDER_LISTED, COUNT_HUNDRED,
                                        POINTS_KEY_HASH},
    [SCHEME_TWEMPROXY] = {"twemproxy", &ring_method, HASH_FNV1A_64, WEIGHTS_WHOLE, LABEL_TWEMPROXY,
                          ORDER_LABEL_SHORTEST_FIRST, COUNT_FLOAT_SHARE, POINTS_MD5_WORDS},
    [SCHEME_TWEMPROXY_MODULA] = {"twemproxy-modula", &modulo_method, HASH_FNV1A_64, WEIGHTS_WHOLE,
                                 LABEL_TWEMPROXY, ORDER_LABEL_SHORTEST_FIRST,
                                 .is_positional = true},
    [SCHEME_NGINX] = {"nginx", &ring_method, HASH_CRC32A, WEIGHTS_ANY, LABEL_ADDRESS, ORDER_LISTED,
                      COUNT_VNODES, POINTS_CRC_CHAIN, .vnodes = 160, .fixed_hash = true},
    [SCHEME_SPYMEMCACHED] = {"spymemcached", &ring_method, HASH_MD5, WEIGHTS_WHOLE, LABEL_PLAIN,
                             ORDER_LISTED_LAST_FIRST, COUNT_FLOAT_SHARE_IF_WEIGHTED,
                             POINTS_MD5_WORDS, .fixed_hash = true},
    [SCHEME_DALLI] = {"dalli", &ring_method, HASH_CRC32A, WEIGHTS_WHOLE, LABEL_PLAIN,
                      ORDER_LISTED_LAST_FIRST, COUNT_SHARE, POINTS_SHA1, .fixed_hash = true,
                      .anticlockwise = true},
    [SCHEME_PYMEMCACHE] = {"pymemcache", &pymemcache_method, HASH_MURMUR3, WEIGHTS_NONE,
                           LABEL_PLAIN, ORDER_LABEL_LAST_FIRST, .fixed_hash = true},
    [SCHEME_MCROUTER] = {"mcrouter", &mcrouter_method, HASH_MURMUR64A, WEIGHTS_NONE, LABEL_ADDRESS,
                         ORDER_LISTED, .fixed_hash = true, .is_positional = true, .stop = "|#|"},
    [SCHEME_MCROUTER_CRC32] = {"mcrouter-crc32", &mcrouter_crc32_method, HASH_CRC32A, WEIGHTS_NONE,
                               LABEL_ADDRESS, ORDER_LISTED, .fixed_hash = true,
                               .is_positional = true, .stop = "|#|"},
};

static char *label_of(const struct member *member, enum label_style style)
{
    static const char *const path_endings[] = {
        [LABEL_PLAIN] = "", [LABEL_SHORT] = ":0", [LABEL_TWEMPROXY] = ":"};
    char label[PLACEMENT_LONGEST_LABEL + 1];
    if (member->name != NULL || style == LABEL_ADDRESS)
        snprintf(label, sizeof label, "%s", member->name != NULL ? member->name : member->address);
    else if (member->port == 0)
        snprintf(label, sizeof label, "%s%s", member->host, path_endings[style]);
    else if (member->port == 11211 && style != LABEL_PLAIN)
        snprintf(label, sizeof label, "%s", member->host);
    else
        snprintf(label, sizeof label, "%s:%u", member->host, member->port);
    return memory_string(slice_of(label));
}

static int compare_nodes(const void *left_node, const void *right_node, void *scheme)
{
    const struct node *left = left_node, *right = right_node;
    enum member_order order = ((const struct scheme *)scheme)->order;
    int result = 0;
    if (order == ORDER_LABEL_SHORTEST_FIRST)
        result = (int)strlen(left->label) - (int)strlen(right->label);
    if (result == 0 && order != ORDER_LISTED && order != ORDER_LISTED_LAST_FIRST)
        result = strcmp(left->label, right->label);
    if (result == 0)
        result = left->position - right->position;
    return order == ORDER_LISTED_LAST_FIRST || order == ORDER_LABEL_LAST_FIRST ? -result : result;
}

static void build_nodes(struct placement *placement, const struct member *members)
{
    placement->nodes = memory_zeroed(placement->count, sizeof *placement->nodes);
    placement->weights = memory_zeroed(placement->count, sizeof *placement->weights);
    for (size_t index = 0; index < placement->count; index++) {
        struct node *node = &placement->nodes[index];
        node->label = label_of(&members[index], placement->scheme->label);
        node->seed = hash_of(HASH_XXH3, slice_of(node->label));
        node->weight = members[index].weight;
        node->position = (uint16_t)index;
        node->server = (uint16_t)members[index].server;
        placement->server_count = MAX(placement->server_count, members[index].server + 1);
        placement->weights[node->server] += node->weight;
        placement->total_weight += node->weight;
    }
    qsort_r(placement->nodes, placement->count, sizeof *placement->nodes, compare_nodes,
            (void *)placement->scheme);
    uint64_t slots = 0;
    for (size_t index = 0; index < placement->count; index++) {
        struct node *node = &placement->nodes[index];
        node->slots_end = slots += node->weight / WEIGHT_ONE;
        node->share = (double)node->weight / (double)placement->total_weight;
    }
}

struct placement *placement_build(const struct placement_plan *plan, struct problem *problem)
{
    struct placement *placement = memory_zeroed(1, sizeof *placement);
    placement->plan = *plan;
    placement->plan.members = NULL;
    placement->scheme = &schemes[plan->scheme];
    placement->hash = &hash_functions[plan->hash];
    placement->hashes_whole_key =
        plan->tag == NULL &&
        plan->skipped_prefix_count + plan->stop.length + plan->salt.length == 0;
    placement->count = plan->count;
    build_nodes(placement, plan->members);
    zones_build(placement, plan->members);
    const struct method *method = placement->scheme->method;
    if (method->build != NULL && !method->build(placement, problem)) {
        placement_free(placement);
        return NULL;
    }
    placement->shares = memory_zeroed(placement->server_count, sizeof *placement->shares);
    ARRAY_EACH (node, placement->nodes, placement->count)
        placement->shares[node->server] += node->share;
    return placement;
}

void placement_free(struct placement *placement)
{
    if (placement == NULL)
        return;
    ARRAY_EACH (node, placement->nodes, placement->count)
        free(node->label);
    free(placement->nodes);
    free(placement->shares);
    free(placement->weights);
    free(placement->zone_of_server);
    free(placement->zone_sizes);
    free(placement->table);
    ring_free(&placement->ring);
    free(placement);
}

static struct slice without_prefix(const struct placement_plan *plan, struct slice key)
{
    size_t skipped = 0;
    for (size_t index = 0; index < plan->skipped_prefix_count; index++) {
        struct slice prefix = slice_of(plan->skipped_prefixes[index]);
        if (prefix.length > skipped && slice_starts_with(key, prefix))
            skipped = prefix.length;
    }
    return slice_after(key, skipped);
}

static struct slice before_stop(struct slice stop, struct slice key)
{
    const char *found =
        stop.length > 0 ? memmem(key.data, key.length, stop.data, stop.length) : NULL;
    return found != NULL ? slice_between(key.data, found) : key;
}

static struct slice within_tag(const char *tag, struct slice key)
{
    const char *opener = tag != NULL ? memchr(key.data, tag[0], key.length) : NULL;
    if (opener == NULL)
        return key;
    const char *closer = memchr(opener + 1, tag[1], (size_t)(slice_end(key) - opener - 1));
    return closer != NULL && closer > opener + 1 ? slice_between(opener + 1, closer) : key;
}

/* The result may point into `storage`. */
static struct slice hashed_text(const struct placement_plan *plan, struct slice key,
                                char storage[PLACEMENT_LONGEST_HASHED])
{
    key = within_tag(plan->tag, before_stop(plan->stop, without_prefix(plan, key)));
    if (plan->salt.length == 0)
        return key;
    assert(key.length <= PLACEMENT_LONGEST_KEY);
    return slice_between(storage, slice_put(slice_put(storage, key), plan->salt));
}

static size_t owner_of_text(const struct placement *placement, struct slice text)
{
    return placement->nodes[placement->scheme->method->first(placement, text)].server;
}

/* It is a function of its own so that other lookups have no buffer on the stack to guard. */
__attribute__((noinline)) static size_t owner_by_settings(const struct placement *placement,
                                                          struct slice key)
{
    char storage[PLACEMENT_LONGEST_HASHED];
    return owner_of_text(placement, hashed_text(&placement->plan, key, storage));
}

size_t placement_owner(const struct placement *placement, struct slice key)
{
    return placement->hashes_whole_key ? owner_of_text(placement, key)
                                       : owner_by_settings(placement, key);
}

static size_t list_nodes(const struct placement *placement, struct slice key, uint16_t *list,
                         size_t wanted)
{
    struct preferences preferences = {list, .wanted = MIN(wanted, placement->count)};
    char storage[PLACEMENT_LONGEST_HASHED];
    placement->scheme->method->list(placement, hashed_text(&placement->plan, key, storage),
                                    &preferences);
    for (size_t node = 0; preferences.count < preferences.wanted; node++)
        preferences_offer(&preferences, node);
    for (size_t index = 0; index < preferences.count; index++)
        list[index] = placement->nodes[list[index]].server;
    return preferences.count;
}

/* A server with several names is listed at the first of them. */
static size_t list_without_zones(const struct placement *placement, struct slice key,
                                 uint16_t *list, size_t wanted)
{
    size_t repeats = placement->count - placement->server_count;
    if (repeats == 0)
        return list_nodes(placement, key, list, wanted);
    uint16_t named[PLACEMENT_MOST_MEMBERS];
    struct preferences servers = {list, .wanted = MIN(wanted, placement->server_count)};
    for (size_t length = wanted; servers.count < servers.wanted; length *= 2) {
        size_t count = list_nodes(placement, key, named, length);
        for (size_t index = 0; index < count && preferences_offer(&servers, named[index]);)
            index++;
    }
    return servers.count;
}

size_t placement_list(const struct placement *placement, struct slice key, uint16_t *list,
                      size_t wanted)
{
    if (placement->zone_count == 1 || placement->plan.replicas <= 1 || wanted == 1)
        return list_without_zones(placement, key, list, wanted);
    uint16_t longer[PLACEMENT_MOST_MEMBERS];
    size_t length = MAX(wanted, placement->plan.replicas + 1);
    while (!zones_choose_replicas(placement, longer,
                                  list_without_zones(placement, key, longer, length)))
        length *= 2;
    wanted = MIN(wanted, placement->server_count);
    memcpy(list, longer, wanted * sizeof *list);
    return wanted;
}

bool placement_has_zones(const struct placement *placement)
{
    return placement->zone_count > 1;
}

double *placement_sample_copies(const struct placement *placement, size_t samples)
{
    double *shares = memory_zeroed(placement->server_count, sizeof *shares);
    for (uint64_t sample = 0; sample < samples; sample++) {
        char digits[DECIMAL_MAX_DIGITS];
        uint16_t list[PLACEMENT_MOST_MEMBERS];
        struct slice key = slice_between(digits, decimal_put(digits, hash_mix(sample)));
        size_t count = placement_list(placement, key, list, placement->plan.replicas);
        ARRAY_EACH (member, list, count)
            shares[*member]++;
    }
    ARRAY_EACH (share, shares, placement->server_count)
        *share /= (double)(MIN(placement->plan.replicas, placement->server_count) * samples);
    return shares;
}

double placement_share(const struct placement *placement, size_t member)
{
    return placement->shares[member];
}

double placement_fair_share(const struct placement *placement, size_t member)
{
    return (double)placement->weights[member] / (double)placement->total_weight;
}

size_t placement_owner_of_part(const struct placement *placement, uint32_t part, uint32_t count)
{
    const struct ring *ring = &placement->ring;
    if (ring->count > 0) {
        uint32_t middle = (uint32_t)(((UINT64_C(2) * part + 1) << 31) / count);
        return placement->nodes[ring_owner(ring, ring_find(ring, middle))].server;
    }
    char key[DECIMAL_MAX_DIGITS];
    return placement_owner(placement, slice_between(key, decimal_put(key, part)));
}
