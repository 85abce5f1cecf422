#include "cli/movement.h"

#include <stdlib.h>

#include "base/decimal.h"
#include "base/memory.h"

#define SAMPLES 1000000
#define FEWEST_SAMPLES 20000

static void add_space(struct movement *movement, struct slice prefix, const struct config *old,
                      const struct config *new)
{
    for (size_t index = 0; index < movement->count; index++) {
        if (slice_equal(movement->spaces[index].prefix, prefix))
            return;
    }
    struct key_space *space = &movement->spaces[movement->count++];
    space->prefix = prefix;
    space->old = &old->pools[config_pool_of(old, prefix)];
    space->new = &new->pools[config_pool_of(new, prefix)];
    space->pairs =
        memory_zeroed(space->old->servers.count * space->new->servers.count, sizeof *space->pairs);
}

void movement_init(struct movement *movement, const struct config *old, const struct config *new)
{
    *movement = (struct movement){
        memory_zeroed(1 + old->route_count + new->route_count, sizeof *movement->spaces)};
    add_space(movement, SLICE(""), old, new);
    for (size_t index = 0; index < old->route_count; index++)
        add_space(movement, old->routes[index].prefix, old, new);
    for (size_t index = 0; index < new->route_count; index++)
        add_space(movement, new->routes[index].prefix, old, new);
}

void movement_free(struct movement *movement)
{
    for (size_t index = 0; index < movement->count; index++) {
        free(movement->spaces[index].pairs);
        free(movement->spaces[index].moves);
    }
    free(movement->spaces);
}

static void add_to_space(struct key_space *space, struct slice key)
{
    size_t from = placement_owner(space->old->placement, key);
    space->pairs[from * space->new->servers.count + placement_owner(space->new->placement, key)]++;
    space->keys++;
}

void movement_add(void *context, struct slice key)
{
    struct movement *movement = context;
    struct key_space *best = &movement->spaces[0];
    for (struct key_space *space = best; space < movement->spaces + movement->count; space++) {
        if (space->prefix.length > best->prefix.length && slice_starts_with(key, space->prefix))
            best = space;
    }
    add_to_space(best, key);
}

void movement_add_samples(struct movement *movement)
{
    for (size_t index = 0; index < movement->count; index++) {
        char key[PLACEMENT_LONGEST_KEY];
        char *number = slice_put(key, movement->spaces[index].prefix);
        /* Consecutive numbers would show up the weak hashes more than real keys do. */
        for (uint64_t sample = 0; sample < SAMPLES / movement->count || sample < FEWEST_SAMPLES;
             sample++)
            add_to_space(&movement->spaces[index],
                         slice_between(key, decimal_put(number, hash_mix(sample))));
    }
}

static int largest_first(const void *left_move, const void *right_move)
{
    const struct move *left = left_move, *right = right_move;
    int order = (left->keys < right->keys) - (left->keys > right->keys);
    order = order != 0 ? order : strcmp(left->from, right->from);
    return order != 0 ? order : strcmp(left->to, right->to);
}

static void list_moves(struct key_space *space)
{
    const struct server_list *old = &space->old->servers, *new = &space->new->servers;
    size_t pair_count = old->count * new->count;
    space->moves =
        memory_zeroed(pair_count < space->keys ? pair_count : space->keys, sizeof *space->moves);
    for (size_t pair = 0; pair < pair_count; pair++) {
        const struct address *from = &old->items[pair / new->count].address;
        const struct address *to = &new->items[pair % new->count].address;
        if (space->pairs[pair] == 0 || address_equal(from, to))
            continue;
        space->moves[space->move_count++] = (struct move){from->text, to->text, space->pairs[pair]};
        space->moved += space->pairs[pair];
    }
    qsort(space->moves, space->move_count, sizeof *space->moves, largest_first);
}

static double least_movement(const struct pool_config *old, const struct pool_config *new)
{
    double gains = 0;
    for (size_t index = 0; index < new->servers.count; index++) {
        const struct server_config *before =
            config_find_server(&old->servers, &new->servers.items[index].address);
        double gain = placement_fair_share(new->placement, index);
        if (before != NULL)
            gain -= placement_fair_share(old->placement, (size_t)(before - old->servers.items));
        gains += gain > 0 ? gain : 0;
    }
    return gains;
}

void movement_finish(struct movement *movement)
{
    for (size_t index = 0; index < movement->count; index++) {
        struct key_space *space = &movement->spaces[index];
        list_moves(space);
        space->least = least_movement(space->old, space->new);
    }
}
