#include "import/policy.h"

#include "base/array.h"
#include "base/log.h"
#include "import/conversion.h"

/* The first three decide what the pool is. */
enum {
    SET,
    GET,
    DELETE
};
static const char *const operations[] = {"set",     "get",    "delete",  "gets", "add",
                                         "replace", "append", "prepend", "cas",  "incr",
                                         "decr",    "touch",  "gat",     "gats"};

static bool places_alike(const struct target *one, const struct target *other)
{
    return strcmp(one->servers, other->servers) == 0 && one->uses_crc32 == other->uses_crc32 &&
           strcmp(one->salt != NULL ? one->salt : "", other->salt != NULL ? other->salt : "") == 0;
}

/* With replicas, the server that has had such commands as incr all along must be the primary. */
static struct target choose_pool(const struct delivery *deliveries, bool *replicates)
{
    struct target pool = deliveries[deliveries[SET].target.count > 0 ? SET : GET].target;
    *replicates = pool.spread == SPREAD_ALL && pool.count > 1;
    ARRAY_EACH (delivery, deliveries, *replicates ? COUNT_OF(operations) : 0) {
        if (delivery->target.spread == SPREAD_HASHED &&
            target_has_same_servers(&delivery->target, &pool))
            return delivery->target;
    }
    return pool;
}

/* How mcrouter treats a command, beside the pool. */
enum difference {
    DIFFERS_NOT,
    DIFFERS_BY_DROPPING,
    DIFFERS_IN_REACH, /* It goes to more or fewer of the same servers, which have the same items. */
    DIFFERS_IN_PLACE,
    DIFFERENCE_COUNT,
};

static enum difference compare(const struct policy *policy, const struct target *target,
                               const char *operation)
{
    const struct target *pool = &policy->pool;
    bool reads = strncmp(operation, "get", 3) == 0;
    if (target->count == 0)
        return DIFFERS_BY_DROPPING;
    if (policy->replicates && target_count_shared(target, pool) == target->count)
        return reads || (target->spread == SPREAD_ALL && target->count == pool->count)
                   ? DIFFERS_NOT
                   : DIFFERS_IN_REACH;
    if (!target_has_same_servers(target, pool))
        return DIFFERS_IN_PLACE;
    if (pool->count == 1 || (target->spread == pool->spread && places_alike(target, pool)))
        return DIFFERS_NOT;
    return target->spread == SPREAD_ALL || target->spread == SPREAD_ANY ? DIFFERS_IN_REACH
                                                                        : DIFFERS_IN_PLACE;
}

static void review_operations(struct document *document, struct node route,
                              const struct policy *policy, const struct delivery *deliveries)
{
    static const char *const remarks[] = {
        [DIFFERS_BY_DROPPING] = "mcrouter sends %s nowhere, and mcring runs every command",
        [DIFFERS_IN_REACH] =
            "mcring sends %s to exactly the servers that have the key, which mcrouter does not",
        [DIFFERS_IN_PLACE] = "%s must go where the key is stored, and not to other servers",
    };
    char *names[DIFFERENCE_COUNT] = {0};
    for (size_t index = 0; index < COUNT_OF(operations); index++) {
        char **list = &names[compare(policy, &deliveries[index].target, operations[index])];
        append(list, "%s%s", *list != NULL ? ", " : "", operations[index]);
    }
    /* Files often list only the commands that their application uses. */
    bool drops_basics = deliveries[SET].target.count == 0 || deliveries[GET].target.count == 0;
    for (enum difference difference = 0; difference < DIFFERENCE_COUNT; difference++) {
        const char *list = document_keep(document, names[difference]);
        enum remark_kind kind = difference == DIFFERS_IN_PLACE ? REMARK_MAY_MOVE
                                : difference == DIFFERS_BY_DROPPING && drops_basics ? REMARK_LOSS
                                                                                    : REMARK_NOTE;
        if (difference != DIFFERS_NOT && list[0] != '\0')
            document_remark(document, kind, route, remarks[difference], list);
    }
}

static void review_pool(struct document *document, struct node route, const struct policy *policy)
{
    const struct target *pool = &policy->pool;
    if (policy->replicates && pool->count > MOST_REPLICAS)
        document_remark(document, REMARK_LOSS, route,
                        "a key has at most %d replicas, so not all %zu servers get it",
                        MOST_REPLICAS, pool->count);
    if (pool->count > 1 && (pool->spread == SPREAD_ANY || pool->spread == SPREAD_LIST))
        document_remark(document, REMARK_MOVES, route,
                        "it stores a key on no server in particular, and mcring hashes it");
}

static bool copies_to(const struct delivery *delivery, const struct target *target)
{
    ARRAY_EACH (copy, delivery->copies, delivery->copy_count) {
        if (strcmp(copy->servers, target->servers) == 0)
            return true;
    }
    return false;
}

static void add_mirror(struct document *document, struct node route, struct policy *policy,
                       const struct target *copy, const struct delivery *deliveries)
{
    const char *name = document_text(document, "%s", log_escape(slice_of(copy->name)).text);
    bool gets_sets = copies_to(&deliveries[SET], copy),
         gets_reads = copies_to(&deliveries[GET], copy);
    ARRAY_EACH (known, policy->mirrors, policy->mirror_count) {
        if (strcmp(known->servers, copy->servers) == 0)
            return;
    }
    if (target_count_shared(copy, &policy->pool) > 0 || policy->mirror_count == MOST_COPIES) {
        document_remark(document, REMARK_LOSS, route,
                        "pool %s cannot be a mirror here, as it has some of the same servers or is "
                        "one too many",
                        name);
        return;
    }
    enum mirror_commands commands = gets_reads  ? MIRROR_ALL
                                    : gets_sets ? MIRROR_WRITES
                                                : MIRROR_INVALIDATIONS;
    document_remark(document, REMARK_NOTE, route,
                    "pool %s becomes a mirror, which no client waits for, and gets %s", name,
                    gets_reads  ? "every command"
                    : gets_sets ? "every write"
                                : "a delete for every write");
    policy->mirrors[policy->mirror_count] = *copy;
    policy->mirrored[policy->mirror_count++] = commands;
}

struct policy policy_of(struct document *document, struct node route)
{
    struct policy policy = {0};
    struct delivery deliveries[COUNT_OF(operations)];
    for (size_t index = 0; index < COUNT_OF(operations); index++)
        deliveries[index] = routes_follow(document, route, operations[index]);
    policy.pool = choose_pool(deliveries, &policy.replicates);
    if (policy.pool.count == 0)
        return policy;
    review_pool(document, route, &policy);
    review_operations(document, route, &policy, deliveries);
    ARRAY_EACH (delivery, deliveries, COUNT_OF(deliveries)) {
        policy.pool.fails_over |= delivery->target.fails_over;
        ARRAY_EACH (copy, delivery->copies, delivery->copy_count)
            add_mirror(document, route, &policy, copy, deliveries);
    }
    return policy;
}
