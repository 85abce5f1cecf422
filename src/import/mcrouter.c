#include "import/mcrouter.h"

#include <inttypes.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/quantity.h"
#include "config/mirrors.h"
#include "import/conversion.h"
#include "import/policy.h"

/* On libmemcached's ring, a server of weight 1 beside one of this weight has no keys of its own. */
#define WEIGHT_OF_FIRST 1000000

struct section_text {
    const char *name;
    const char *settings;
    const char *prefixes; /* These are whole lines too. */
    bool is_mirror;
};

struct result {
    struct document *document;
    struct section_text *sections;
    size_t count;
};

/* A pool's settings */

static void append_servers(char **out, const struct target *pool, bool is_ordered)
{
    size_t position = 0;
    ADDRESSES_EACH (next, pool) {
        struct slice address = target_address_at(next);
        const char *twin = memmem(pool->servers, strlen(pool->servers), next, address.length + 2);
        bool is_repeated =
            twin != next || memmem(next + 1, strlen(next + 1), next, address.length + 2) != NULL;
        append(out, "server = ");
        if (slice_starts_with(address, SLICE("unix:")))
            append_quoted(out, "", address);
        else
            append(out, "%.*s", (int)address.length, address.data);
        if (is_ordered && position == 0)
            append(out, " weight=%d", WEIGHT_OF_FIRST);
        append(out, is_repeated ? " name=place%zu\n" : "\n", position++);
    }
}

static void append_placement(char **out, const struct target *pool, bool is_ordered)
{
    if (is_ordered) {
        append(out,
               "; The first server has every key, and the others stand in for it in this order.\n"
               "placement = libmemcached\n");
        return;
    }
    append(out, "placement = mcrouter%s\n", pool->uses_crc32 ? "-crc32" : "");
    if (pool->salt == NULL)
        return;
    append(out, "hash_salt = ");
    append_quoted(out, "", slice_of(pool->salt));
    append(out, "\n");
}

static char *describe_pool(const struct target *pool, bool replicates)
{
    char *out = NULL;
    bool is_ordered = pool->spread == SPREAD_ORDERED && pool->count > 1;
    append_placement(&out, pool, is_ordered);
    if (replicates)
        append(&out, pool->count <= MOST_REPLICAS ? "replicas = all\n" : "replicas = %d\n",
               MOST_REPLICAS);
    else if (pool->count > 1)
        append(&out, "failover = %s\n", pool->fails_over || is_ordered ? "on" : "off");
    if (pool->failover_ttl > 0)
        append(&out, "failover_ttl = %" PRId64 "s\n",
               MIN(pool->failover_ttl, (int64_t)(30 * DAY_MS / SECOND_MS)));
    if (pool->timeout > 0)
        append(&out, "timeout = %" PRId64 "ms\n", MIN(pool->timeout, (int64_t)HOUR_MS));
    if (pool->uses_tls)
        append(&out, "tls = on\n");
    append_servers(&out, pool, is_ordered);
    return out;
}

/* Sections */

static const char *free_name(const struct result *result, const char *wanted)
{
    char folded[LONGEST_IMPORTED_NAME + 1];
    conversion_fold_name(folded, slice_of(wanted));
    const char *name = document_text(result->document, "%s", folded);
    for (size_t index = 0, number = 2; index < result->count;) {
        bool is_taken = strcmp(result->sections[index].name, name) == 0;
        name = is_taken ? document_text(result->document, "%.35s-%zu", folded, number++) : name;
        index = is_taken ? 0 : index + 1;
    }
    return name;
}

static struct section_text *add_section(struct result *result, const char *name,
                                        const char *settings, bool is_mirror)
{
    struct section_text section = {free_name(result, name), settings, "", is_mirror};
    result->sections = memory_grow(result->sections, result->count, sizeof section);
    result->sections[result->count] = section;
    return &result->sections[result->count++];
}

/* The pool that takes the other keys is never found, since it can have no prefix. */
static struct section_text *find_section(const struct result *result, const char *settings,
                                         bool is_mirror)
{
    ARRAY_EACH (section, result->sections, result->count) {
        if (section->is_mirror == is_mirror && (is_mirror || section->prefixes[0] != '\0') &&
            strcmp(section->settings, settings) == 0)
            return section;
    }
    return NULL;
}

/* Returns the settings of the policy's pool, and adds the sections of its mirrors. */
static const char *describe_policy(struct result *result, const struct policy *policy)
{
    char *out = describe_pool(&policy->pool, policy->replicates);
    for (size_t index = 0; index < policy->mirror_count; index++) {
        const struct target *mirror = &policy->mirrors[index];
        const char *settings =
            document_keep(result->document,
                          describe_pool(mirror, mirror->spread == SPREAD_ALL && mirror->count > 1));
        const struct section_text *section = find_section(result, settings, true);
        section = section != NULL ? section : add_section(result, mirror->name, settings, true);
        append(&out, "mirror = %s commands=%s", section->name,
               mirror_commands_name(policy->mirrored[index]));
        uint64_t share = (uint64_t)(mirror->share * WHOLE_SHARE + 0.5);
        if (share > 0 && share < WHOLE_SHARE)
            append(&out, " share=%s%%", quantity_format(QUANTITY_WEIGHT, share).text);
        append(&out, "\n");
    }
    return document_keep(result->document, out);
}

/* Prefixes */

static bool follows_shorter(struct node policies, const char *prefix)
{
    MEMBERS_EACH (entry, policies) {
        const char *other = member_name(entry);
        if (other != prefix && other[0] != '\0' &&
            slice_starts_with(slice_of(prefix), slice_of(other)))
            return true;
    }
    return false;
}

static void add_prefix(struct result *result, struct node policies, const char *prefix,
                       const char *wildcard)
{
    struct document *document = result->document;
    struct node route = node_member(document, policies, prefix);
    if (has_control_byte(slice_of(prefix)) || strchr(prefix, ' ') != NULL ||
        prefix[strlen(prefix) - 1] == '*') {
        document_remark(document, REMARK_MAY_MOVE, route,
                        "a prefix cannot have a space or end with *");
        return;
    }
    struct policy policy = policy_of(document, route);
    if (policy.pool.count == 0) {
        document_remark(document, REMARK_LOSS, route,
                        "it leads to no server, and mcring stores these keys like others");
        return;
    }
    const char *settings = describe_policy(result, &policy);
    if (wildcard != NULL && strcmp(settings, wildcard) == 0 && !follows_shorter(policies, prefix))
        return;
    struct section_text *section = find_section(result, settings, false);
    section = section != NULL ? section : add_section(result, policy.pool.name, settings, false);
    char *lines = NULL;
    append(&lines, "%sprefix = ", section->prefixes);
    append_quoted(&lines, "", slice_of(prefix));
    append(&lines, "\n");
    section->prefixes = document_keep(document, lines);
}

/* Returns the pool's settings, or NULL if the route leads to no server. */
static const char *add_default_pool(struct result *result, struct node route)
{
    struct policy policy = policy_of(result->document, route);
    if (policy.pool.count == 0)
        return NULL;
    const char *settings = describe_policy(result, &policy);
    return add_section(result, policy.pool.name, settings, false)->settings;
}

static void add_selector(struct result *result, struct node selector)
{
    struct document *document = result->document;
    struct node policies = node_member(document, selector, "policies"),
                wildcard = node_member(document, policies, "");
    wildcard = wildcard.value != NULL ? wildcard : node_member(document, selector, "wildcard");
    node_review_members(document, selector, " name type policies wildcard ");
    node_is_macro(document, policies);
    const char *settings = wildcard.value != NULL ? add_default_pool(result, wildcard) : NULL;
    bool refuses_others = settings == NULL;
    MEMBERS_EACH (entry, policies) {
        const char *prefix = member_name(entry);
        if (settings == NULL && prefix[0] != '\0')
            settings = add_default_pool(result, node_member(document, policies, prefix));
        if (prefix[0] != '\0')
            add_prefix(result, policies, prefix, settings);
    }
    if (refuses_others)
        document_remark(document, REMARK_LOSS, wildcard,
                        "mcring refuses no key, so those that match no prefix go to the pool of "
                        "the first prefix");
}

/* Routing prefixes */

static bool is_wanted(struct document *document, struct node aliases, const char *wanted)
{
    for (size_t index = 0; index < node_length(aliases); index++) {
        const char *alias = node_string(node_item(document, aliases, index));
        if (alias != NULL && strcmp(alias, wanted) == 0)
            return true;
    }
    return false;
}

static void offer_route(struct document *document, struct node *chosen, struct node route,
                        bool is_chosen)
{
    if (is_chosen && chosen->value == NULL)
        *chosen = route;
    else
        document_remark(document, REMARK_LOSS, route,
                        "mcring has no routing prefixes, so only one route is converted; "
                        "--route-prefix chooses it");
}

static struct node choose_route(struct document *document, const char *wanted)
{
    struct node routes = node_member(document, document->root, "routes"),
                chosen = node_member(document, document->root, "route");
    if (routes.value == NULL || node_is_macro(document, routes))
        return chosen;
    document_remark(document, REMARK_MAY_MOVE, routes,
                    "mcrouter takes a routing prefix off a key and mcring does not, so clients "
                    "must stop sending one");
    MEMBERS_EACH (entry, routes)
        offer_route(document, &chosen, node_member(document, routes, member_name(entry)),
                    wanted == NULL || strcmp(member_name(entry), wanted) == 0);
    for (size_t index = 0; index < node_length(routes); index++) {
        struct node item = node_item(document, routes, index);
        offer_route(document, &chosen, node_member(document, item, "route"),
                    wanted == NULL ||
                        is_wanted(document, node_member(document, item, "aliases"), wanted));
    }
    return chosen;
}

/* The whole file */

static void review_unused_pools(struct document *document, const char *text)
{
    struct node pools = node_member(document, document->root, "pools");
    MEMBERS_EACH (entry, pools) {
        struct document silent = {document->root};
        struct target pool = target_of_pool(&silent, pools, member_name(entry));
        bool is_used = pool.count == 0;
        ADDRESSES_EACH (next, &pool)
            is_used |= memmem(text, strlen(text), next + 1, target_address_at(next).length) != NULL;
        silent.root.value = NULL;
        document_free(&silent);
        if (!is_used)
            document_remark(document, REMARK_NOTE, node_member(document, pools, member_name(entry)),
                            "the result does not use this pool");
    }
}

static const char *describe_sections(const struct result *result)
{
    char *out = NULL;
    for (int mirrors = 0; mirrors < 2; mirrors++) {
        ARRAY_EACH (section, result->sections, result->count) {
            if (section->is_mirror != mirrors)
                continue;
            append(&out, "\n[pool %s]\n%s%s", section->name, section->prefixes, section->settings);
            append_fleet_advice(&out, "mcrouter", section->name);
        }
    }
    return document_keep(result->document, out);
}

const char *mcrouter_convert(struct document *document, const char *routing_prefix,
                             struct problem *problem)
{
    struct result result = {document};
    node_review_members(document, document->root, " pools route routes named_handles ");
    node_is_macro(document, node_member(document, document->root, "pools"));
    struct node route = choose_route(document, routing_prefix);
    struct handle top = routes_resolve(document, route);
    if (top.type != NULL && strcmp(top.type, "PrefixSelectorRoute") == 0)
        add_selector(&result, top.node);
    else if (route.value != NULL)
        add_default_pool(&result, route);
    const char *text = describe_sections(&result);
    free(result.sections);
    if (route.value == NULL)
        problem_set(problem,
                    routing_prefix != NULL ? "no route has the routing prefix %s"
                                           : "it has no route",
                    routing_prefix);
    else if (result.count == 0)
        problem_set(problem, "no route could be followed to a server");
    else
        review_unused_pools(document, text);
    return result.count > 0 ? text : NULL;
}
