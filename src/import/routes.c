#include "import/routes.h"

#include "base/array.h"
#include "base/log.h"

#define DEEPEST_ROUTE 32
#define MOST_STEPS 20000
#define MOST_CHILDREN 64

struct walk {
    struct document *document;
    const char *operation;
    size_t depth;
};

/* Servers that are children of their own are joined, and count as one child. */
struct children {
    struct delivery first;
    struct target others[MOST_CHILDREN];
    size_t other_count;
    struct target servers; /* Those of all the children, in order. */
    bool are_servers;      /* Each child is one server, or a list of them. */
    bool has_any;
};

static struct delivery follow(struct walk walk, struct handle handle);

/* Handles */

static struct node find_handle(struct document *document, const char *name)
{
    struct node listed =
        node_member(document, node_member(document, document->root, "named_handles"), name);
    return listed.value != NULL ? listed : document_find_named(document, name, "type");
}

static struct handle resolve_text(struct document *document, struct node node, const char *text)
{
    for (size_t depth = 0; text != NULL && depth < DEEPEST_ROUTE; depth++) {
        struct node named = find_handle(document, text);
        const char *bar = strchr(text, '|');
        if (named.value == NULL)
            return (struct handle){node,
                                   document_text(document, "%.*s", (int)strcspn(text, "|"), text),
                                   bar != NULL ? bar + 1 : NULL};
        node = named;
        text = node_string(named);
    }
    return (struct handle){node, node_string(node_member(document, node, "type"))};
}

struct handle routes_resolve(struct document *document, struct node route)
{
    return resolve_text(document, route, node_string(route));
}

static struct delivery follow_member(struct walk walk, struct handle parent, const char *name)
{
    return follow(walk,
                  routes_resolve(walk.document, node_member(walk.document, parent.node, name)));
}

/* Children */

static void add_child(struct walk walk, struct children *children, struct handle handle)
{
    if (node_is(handle.node, json_type_array) && handle.type == NULL &&
        walk.depth++ < DEEPEST_ROUTE) {
        for (size_t index = 0;
             index < node_length(handle.node) && walk.document->steps++ < MOST_STEPS; index++)
            add_child(walk, children,
                      routes_resolve(walk.document, node_item(walk.document, handle.node, index)));
        return;
    }
    struct delivery child = follow(walk, handle);
    bool is_server =
        child.target.spread == SPREAD_LIST || (child.target.count == 1 && child.copy_count == 0);
    children->are_servers = is_server && (children->are_servers || !children->has_any);
    target_join(walk.document, &children->servers, &child.target);
    if (!children->has_any)
        children->first = child;
    else if (children->other_count < MOST_CHILDREN)
        children->others[children->other_count++] = child.target;
    if (children->has_any && child.copy_count > 0)
        document_remark(walk.document, REMARK_LOSS, handle.node,
                        "only the copies that the first of several routes makes are kept");
    children->has_any = true;
}

static void read_children(struct walk walk, struct handle parent, struct children *children)
{
    *children = (struct children){0};
    add_child(
        walk, children,
        parent.argument != NULL
            ? resolve_text(walk.document, parent.node, parent.argument)
            : routes_resolve(walk.document, node_member(walk.document, parent.node, "children")));
}

static struct delivery to_servers(const struct children *children, enum spread spread)
{
    struct delivery delivery = {children->servers};
    delivery.target.spread = spread;
    return delivery;
}

static void add_copy(struct walk walk, struct delivery *delivery, struct handle handle,
                     struct target copy)
{
    if (delivery->copy_count == MOST_COPIES)
        document_remark(walk.document, REMARK_LOSS, handle.node, "a pool has at most %d mirrors",
                        MOST_COPIES);
    else if (copy.count > 0)
        delivery->copies[delivery->copy_count++] = copy;
}

/* Kinds of route */

static struct delivery follow_pool(struct walk walk, struct handle handle)
{
    return (struct delivery){target_of_pool(walk.document, handle.node, handle.argument)};
}

static double fraction_of(struct document *document, struct node range, double whole)
{
    double low = json_object_get_double(node_item(document, range, 0).value),
           high = json_object_get_double(node_item(document, range, 1).value);
    return range.value != NULL ? (MIN(high, whole) - low) / whole : 1;
}

static void add_shadow(struct walk walk, struct delivery *delivery, struct node shadow)
{
    struct document *document = walk.document;
    struct node keys = node_member(document, shadow, "key_fraction_range");
    struct target copy = follow_member(walk, (struct handle){shadow}, "target").target;
    node_review_members(document, shadow, " target index_range key_fraction_range ");
    copy.share = fraction_of(document, node_member(document, shadow, "index_range"),
                             (double)delivery->target.count) *
                 fraction_of(document, keys, 1);
    if (keys.value == NULL || !(copy.share > 0 && copy.share <= 1)) {
        document_remark(document, REMARK_LOSS, shadow, "its ranges choose no keys");
        return;
    }
    if (copy.share < 1)
        document_remark(document, REMARK_NOTE, shadow,
                        "the mirror gets the same share of the keys, but not the same keys");
    add_copy(walk, delivery, (struct handle){shadow}, copy);
}

static struct delivery follow_pool_route(struct walk walk, struct handle handle)
{
    struct document *document = walk.document;
    struct node hash = node_member(document, handle.node, "hash"),
                shadows = node_member(document, handle.node, "shadows");
    struct delivery delivery = {target_of_pool(
        document,
        handle.argument != NULL ? handle.node : node_member(document, handle.node, "pool"),
        handle.argument)};
    node_review_members(document, hash, " hash_func salt weights ");
    target_read_hash(document, &delivery.target, hash);
    delivery.target.fails_over = strcmp(handle.type, "SaltedFailoverRoute") == 0;
    for (size_t index = 0; index < node_length(shadows) && delivery.target.count > 0; index++)
        add_shadow(walk, &delivery, node_item(document, shadows, index));
    return delivery;
}

static struct delivery follow_hash_route(struct walk walk, struct handle handle)
{
    struct children children;
    read_children(walk, handle, &children);
    if (!children.are_servers && children.other_count == 0)
        return children.first;
    if (!children.are_servers)
        document_remark(
            walk.document, REMARK_MOVES, handle.node,
            "mcring hashes over servers and not over routes, so all their servers make one pool");
    struct delivery delivery = {children.servers};
    delivery.target.salt = NULL;
    target_read_hash(walk.document, &delivery.target,
                     node_is(handle.node, json_type_object) ? handle.node
                                                            : (struct node){NULL, ""});
    return delivery;
}

/* mcring's stand-ins are the other servers of the same pool. */
static void fail_over(struct walk walk, struct handle handle, struct target *target,
                      const struct target *spare)
{
    target->fails_over = true;
    if (target_count_shared(spare, target) < spare->count)
        document_remark(
            walk.document, target->count > 1 ? REMARK_NOTE : REMARK_LOSS, handle.node,
            "a dead server's keys go to the other servers of pool %s, and not to pool %s",
            log_escape(slice_of(target->name != NULL ? target->name : "")).text,
            log_escape(slice_of(spare->name)).text);
}

static struct delivery follow_failover(struct walk walk, struct handle handle)
{
    struct children children;
    read_children(walk, handle, &children);
    if (children.are_servers)
        return to_servers(&children, SPREAD_ORDERED);
    ARRAY_EACH (spare, children.others, children.other_count)
        fail_over(walk, handle, &children.first.target, spare);
    return children.first;
}

static struct delivery follow_failover_with_exptime(struct walk walk, struct handle handle)
{
    struct document *document = walk.document;
    struct node exptime = node_member(document, handle.node, "failover_exptime");
    struct children spares = {0};
    struct delivery delivery = follow_member(walk, handle, "normal");
    add_child(walk, &spares,
              routes_resolve(document, node_member(document, handle.node, "failover")));
    if (delivery.target.count == 1 && spares.are_servers) {
        target_join(document, &delivery.target, &spares.servers);
        delivery.target.spread = SPREAD_ORDERED;
    }
    fail_over(walk, handle, &delivery.target, &spares.servers);
    delivery.target.failover_ttl =
        exptime.value != NULL ? json_object_get_int64(exptime.value) : 60;
    return delivery;
}

static struct delivery follow_any(struct walk walk, struct handle handle)
{
    struct children children;
    read_children(walk, handle, &children);
    if (children.are_servers)
        return to_servers(&children, SPREAD_ANY);
    if (target_count_shared(&children.servers, &children.first.target) < children.servers.count)
        document_remark(walk.document, REMARK_LOSS, handle.node,
                        "mcring reads from one pool, which is the first here; replicas = 2 on all "
                        "the servers would let it read from either copy");
    return children.first;
}

static struct delivery follow_all(struct walk walk, struct handle handle)
{
    struct children children;
    read_children(walk, handle, &children);
    bool is_list = children.first.target.spread == SPREAD_LIST;
    if (children.are_servers && (is_list || strcmp(handle.type, "AllInitialRoute") != 0))
        return to_servers(&children, SPREAD_ALL);
    children.first.target.spread = is_list ? SPREAD_ALL : children.first.target.spread;
    ARRAY_EACH (other, children.others, children.other_count) {
        other->spread = other->spread == SPREAD_LIST ? SPREAD_ALL : other->spread;
        add_copy(walk, &children.first, handle, *other);
    }
    return children.first;
}

static struct delivery follow_selector(struct walk walk, struct handle handle)
{
    struct document *document = walk.document;
    struct node policy = node_member(
        document, node_member(document, handle.node, "operation_policies"), walk.operation);
    policy = policy.value != NULL ? policy : node_member(document, handle.node, "default_policy");
    return policy.value != NULL ? follow(walk, routes_resolve(document, policy))
                                : (struct delivery){0};
}

static struct delivery follow_nothing(struct walk walk, struct handle handle)
{
    return (struct delivery){0};
}

/* Such a route mostly wraps another, whose servers are the best that can be offered. */
static struct delivery follow_unknown(struct walk walk, struct handle handle)
{
    static const char *const inner[] = {"target", "cold", "child", "wildcard"};
    bool keeps_keys = strstr(" WarmUpRoute ModifyExptimeRoute LoggingRoute RateLimitRoute ",
                             document_text(walk.document, " %s ", handle.type)) != NULL;
    document_remark(walk.document, keeps_keys ? REMARK_LOSS : REMARK_MAY_MOVE, handle.node,
                    strstr(handle.type, "Route") != NULL
                        ? "mcring has nothing like %s in this place"
                        : "\"%s\" is neither a route nor a named handle",
                    log_escape(slice_of(handle.type)).text);
    ARRAY_EACH (name, inner, COUNT_OF(inner)) {
        if (node_member(walk.document, handle.node, *name).value != NULL)
            return follow_member(walk, handle, *name);
    }
    return (struct delivery){0};
}

static const struct {
    const char *types;
    struct delivery (*follow)(struct walk walk, struct handle handle);
    const char
        *members; /* Those of its long form that are used, or NULL if it checks them itself. */
} kinds[] = {
    {" Pool ", follow_pool},
    {" PoolRoute SaltedFailoverRoute ", follow_pool_route, " name type pool hash shadows "},
    {" HashRoute ", follow_hash_route, " name type children hash_func salt weights "},
    {" FailoverRoute ", follow_failover, " name type children "},
    {" FailoverWithExptimeRoute ", follow_failover_with_exptime,
     " name type normal failover failover_exptime "},
    {" MissFailoverRoute LatestRoute RandomRoute ", follow_any,
     " name type children salt thread_local_failover "},
    {" AllSyncRoute AllAsyncRoute AllFastestRoute AllInitialRoute AllMajorityRoute ", follow_all,
     " name type children "},
    {" OperationSelectorRoute PrefixPolicyRoute ", follow_selector,
     " name type default_policy operation_policies "},
    {" NullRoute DevNullRoute ErrorRoute ", follow_nothing},
};

static struct delivery follow(struct walk walk, struct handle handle)
{
    struct document *document = walk.document;
    if (node_is_macro(document, handle.node))
        return (struct delivery){0};
    if (walk.depth++ >= DEEPEST_ROUTE || document->steps++ >= MOST_STEPS) {
        document_remark(document, REMARK_MAY_MOVE, (struct node){NULL, "named_handles"},
                        "the routes refer to each other without end, or too often");
        return (struct delivery){0};
    }
    if (node_length(handle.node) == 1 && handle.type == NULL)
        return follow(walk, routes_resolve(document, node_item(document, handle.node, 0)));
    if (handle.type == NULL) {
        document_remark(document, REMARK_MAY_MOVE, handle.node,
                        "expected a route, which is a string or an object with a \"type\"");
        return (struct delivery){0};
    }
    ARRAY_EACH (kind, kinds, COUNT_OF(kinds)) {
        if (strstr(kind->types, document_text(document, " %s ", handle.type)) == NULL)
            continue;
        if (kind->members != NULL)
            node_review_members(document, handle.node, kind->members);
        return kind->follow(walk, handle);
    }
    return follow_unknown(walk, handle);
}

struct delivery routes_follow(struct document *document, struct node route, const char *operation)
{
    document->steps = 0;
    return follow((struct walk){document, operation}, routes_resolve(document, route));
}
