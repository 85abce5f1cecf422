#include "cli/movement.h"

#include <math.h>
#include <stdlib.h>

#include "base/decimal.h"
#include "base/memory.h"
#include "config/zones.h"

#define SAMPLES 1000000
#define FEWEST_SAMPLES 20000

static void add_space(struct movement *movement, pool_scope scope, struct slice prefix,
                      const struct config *old, const struct config *new)
{
    ARRAY_EACH (space, movement->spaces, movement->count) {
        if (space->scope == scope && slice_equal(space->prefix, prefix))
            return;
    }
    struct key_space *space = &movement->spaces[movement->count++];
    space->prefix = prefix;
    space->scope = scope;
    space->old = &old->pools[config_pool_of(old, scope, prefix)];
    space->new = &new->pools[config_pool_of(new, scope, prefix)];
    space->pairs =
        memory_zeroed(space->old->servers.count * space->new->servers.count, sizeof *space->pairs);
    const struct server_list *before = &space->old->servers, *after = &space->new->servers;
    space->old_place = memory_zeroed(after->count, sizeof *space->old_place);
    for (size_t index = 0; index < after->count; index++) {
        const struct server_config *same = config_find_server(before, &after->items[index].address);
        space->old_place[index] = same != NULL ? (size_t)(same - before->items) : SIZE_MAX;
    }
}

void movement_init(struct movement *movement, const struct config *old, const struct config *new)
{
    *movement = (struct movement){memory_zeroed(
        1 + old->route_count + new->route_count + new->pool_count, sizeof *movement->spaces)};
    ARRAY_EACH (pool, new->pools, new->pool_count) {
        if ((pool->listen.count > 0 || pool->is_only_mirror) &&
            config_pool_of(old, pool->scope, SLICE("")) != SIZE_MAX)
            add_space(movement, pool->scope, SLICE(""), old, new);
    }
    if (movement->count > 0 && !config_has_shared_listener(new))
        return;
    add_space(movement, SCOPE_SHARED, SLICE(""), old, new);
    ARRAY_EACH (route, old->routes, old->route_count)
        add_space(movement, SCOPE_SHARED, route->prefix, old, new);
    for (size_t index = 0; index < new->route_count; index++)
        add_space(movement, SCOPE_SHARED, new->routes[index].prefix, old, new);
}

void movement_free(struct movement *movement)
{
    ARRAY_EACH (space, movement->spaces, movement->count) {
        free(space->pairs);
        free(space->old_place);
        free(space->moves);
    }
    free(movement->spaces);
}

static size_t list_replicas(const struct pool_config *pool, struct slice key, uint16_t *list)
{
    if (pool->replicas > 1)
        return placement_list(pool->placement, key, list, pool->replicas);
    list[0] = (uint16_t)placement_owner(pool->placement, key);
    return 1;
}

static void add_to_space(struct key_space *space, struct slice key)
{
    uint16_t dropped[MOST_REPLICAS], made[MOST_REPLICAS];
    size_t dropped_count = list_replicas(space->old, key, dropped), owner = dropped[0];
    size_t count = list_replicas(space->new, key, made), made_count = 0;
    ARRAY_EACH (server, made, count) {
        size_t place = 0;
        while (place < dropped_count && dropped[place] != space->old_place[*server])
            place++;
        if (place < dropped_count)
            dropped[place] = dropped[--dropped_count];
        else
            made[made_count++] = *server;
    }
    for (size_t index = 0; index < made_count; index++)
        space->pairs[(index < dropped_count ? dropped[index] : owner) * space->new->servers.count +
                     made[index]]++;
    space->keys++;
    space->moved += made_count > 0;
    space->copies_made += made_count;
    space->copies_dropped += dropped_count;
}

void movement_add(void *context, struct slice key)
{
    struct movement *movement = context;
    struct key_space *best = NULL;
    ARRAY_EACH (space, movement->spaces, movement->count) {
        if (space->scope != SCOPE_SHARED)
            add_to_space(space, key);
        else if (slice_starts_with(key, space->prefix) &&
                 (best == NULL || space->prefix.length > best->prefix.length))
            best = space;
    }
    if (best != NULL)
        add_to_space(best, key);
}

void movement_add_samples(struct movement *movement)
{
    ARRAY_EACH (space, movement->spaces, movement->count) {
        char key[PLACEMENT_LONGEST_KEY];
        char *number = slice_put(key, space->prefix);
        /* Consecutive numbers would show up the weak hashes more than real keys do. */
        for (uint64_t sample = 0; sample < SAMPLES / movement->count || sample < FEWEST_SAMPLES;
             sample++)
            add_to_space(space, slice_between(key, decimal_put(number, hash_mix(sample))));
    }
}

static int largest_first(const void *left_move, const void *right_move)
{
    const struct move *left = left_move, *right = right_move;
    int order = (left->keys < right->keys) - (left->keys > right->keys);
    order = order != 0 ? order : strcmp(left->from, right->from);
    return order != 0 ? order : strcmp(left->to, right->to);
}

static double fair_fraction_of_keys(const struct pool_config *pool, size_t server)
{
    return fmin(1, (double)pool->replicas * placement_fair_share(pool->placement, server));
}

/* Zones leave a replica no choice, so fair shares say nothing of what they must move. */
static double least_movement(const struct key_space *space)
{
    const struct pool_config *old = space->old, *new = space->new;
    double gains = 0, moved = (double)space->moved / (double)MAX(space->keys, 1);
    for (size_t index = 0; index < new->servers.count; index++) {
        double gain = fair_fraction_of_keys(new, index);
        if (space->old_place[index] != SIZE_MAX)
            gain -= fair_fraction_of_keys(old, space->old_place[index]);
        gains += gain > 0 ? gain : 0;
    }
    if (new->replicas == 1 && old->replicas == 1)
        return gains;
    return zones_are_used(new) || zones_are_used(old) ? moved : fmin(gains, moved);
}

static void summarise(struct key_space *space)
{
    const struct server_list *old = &space->old->servers, *new = &space->new->servers;
    size_t pair_count = old->count * new->count;
    space->moves = memory_zeroed(MIN(pair_count, space->copies_made), sizeof *space->moves);
    for (size_t pair = 0; pair < pair_count; pair++) {
        const struct address *from = &old->items[pair / new->count].address;
        const struct address *to = &new->items[pair % new->count].address;
        if (space->pairs[pair] == 0)
            continue;
        space->moves[space->move_count++] = (struct move){from->text, to->text, space->pairs[pair]};
    }
    qsort(space->moves, space->move_count, sizeof *space->moves, largest_first);
    space->least = least_movement(space);
}

void movement_summarise(struct movement *movement)
{
    ARRAY_EACH (space, movement->spaces, movement->count)
        summarise(space);
}
