#include "mirror/mirrors.h"

#include "mirror/updates.h"
#include "protocol/fleet_items.h"

/* A share must not follow from a key's place on a ring that has the same hash. */
#define SHARE_SALT UINT64_C(0x6d6972726f72)

/* While a mirror fails, this many of its hints are tried a few times a second. */
#define TRIALS 16

static struct link *link_at(struct list *node)
{
    return CONTAINER_OF(node, struct link, node);
}

static struct link *link_of(struct mirrors *mirrors, const struct pool_config *source,
                            const struct mirror_config *line)
{
    const struct pool_config *mirror =
        &mirrors->router->thread->topology->current.config->pools[line->pool];
    LIST_EACH (node, &mirrors->links) {
        if (link_at(node)->source == source->scope && link_at(node)->mirror == mirror->scope)
            return link_at(node);
    }
    struct link *link = link_create(mirrors->router, source, mirror);
    list_append(&mirrors->links, &link->node);
    return link;
}

/* Every proxy picks the same keys, and a larger share has all those of a smaller one. */
static bool is_in_share(const struct mirror_config *line, struct slice key)
{
    return line->share == WHOLE_SHARE ||
           hash_mix(hash_of(HASH_XXH3, key) + SHARE_SALT) % WHOLE_SHARE < line->share;
}

static void on_repeated(struct own_request *request, enum outcome outcome,
                        const struct reply *reply)
{
    struct link *link = request->context;
    link_release(link, request);
    link_count(link, SIDE_MIRROR, &request->request.message, outcome, reply,
               link->router->thread->loop.now - request->sent_at);
}

static void repeat(struct link *link, const struct message *message)
{
    if (link_has_room(link, message->value_length))
        link_send(link, link_admit(link, own_request_copy(link->router, link->mirror, message)),
                  on_repeated, link);
    else
        link_count_drop(link);
}

/* A CAS token means nothing to other servers. */
static bool can_be_repeated(const struct message *message)
{
    if (!message_is_conditional(message))
        return true;
    struct command command = message_command(message);
    return !cas_is_in_command(&command);
}

/* Two regions would delete each other's items at every read, if one that touches were a write. */
static struct effect as_invalidation(const struct message *message, struct effect effect)
{
    bool only_reads = effect.kind == EFFECT_TOUCHED && (message->traits & TRAIT_FETCHES);
    return (struct effect){effect.kind == EFFECT_NONE || only_reads ? EFFECT_NONE : EFFECT_DELETED};
}

void mirrors_take_answer(struct mirrors *mirrors, const struct message *message,
                         enum outcome outcome, const struct reply *reply, uint32_t duration)
{
    const struct pool_config *pool =
        topology_pool_of(mirrors->router->thread->topology, message->scope, message->key);
    ARRAY_EACH (line, pool->mirrors.items, pool->mirrors.count) {
        if ((line->commands != MIRROR_ALL && !(message->traits & TRAIT_WRITES)) ||
            message->verb == VERB_FLUSH_ALL || fleet_owns_key(message->key) ||
            !is_in_share(line, message->key))
            continue;
        struct link *link = link_of(mirrors, pool, line);
        if (line->commands == MIRROR_ALL && can_be_repeated(message)) {
            repeat(link, message);
        } else {
            struct effect effect = effect_of(message, outcome, reply);
            effect =
                line->commands == MIRROR_INVALIDATIONS ? as_invalidation(message, effect) : effect;
            if (effect.kind == EFFECT_NONE)
                continue;
            updates_apply(link, message->scope, message->key, &effect);
        }
        link_count(link, SIDE_SOURCE, message, outcome, reply, duration);
    }
}

void mirrors_flush(struct mirrors *mirrors, pool_scope scope, int32_t delay)
{
    const struct config *config = mirrors->router->thread->topology->current.config;
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        ARRAY_EACH (line, pool->mirrors.items,
                    config_pool_is_in_scope(config, pool, scope) ? pool->mirrors.count : 0) {
            if (!config_pool_is_in_scope(config, &config->pools[line->pool], scope))
                link_flush(link_of(mirrors, pool, line), delay);
        }
    }
}

void mirrors_init(struct mirrors *mirrors, struct router *router)
{
    mirrors->router = router;
    list_init(&mirrors->links);
}

void mirrors_maintain(struct mirrors *mirrors)
{
    LIST_EACH (node, &mirrors->links) {
        link_at(node)->trials = TRIALS;
        updates_follow_hints(link_at(node));
        updates_recheck(link_at(node));
        link_count_hints(link_at(node));
    }
}

void mirrors_destroy(struct mirrors *mirrors)
{
    LIST_EACH (node, &mirrors->links) {
        updates_recheck(link_at(node));
        link_free(link_at(node));
    }
}
