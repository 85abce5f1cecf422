#include "import/target.h"

#include "base/log.h"
#include "import/conversion.h"
#include "net/address.h"

#define DEEPEST_INHERITANCE 16

static const char pool_members[] = " name servers inherit protocol keep_routing_prefix "
                                   "server_timeout use_ssl security_mech weights hash type ";

static struct node find_pool(struct document *document, const char *name)
{
    struct node listed =
        node_member(document, node_member(document, document->root, "pools"), name);
    return listed.value != NULL ? listed : document_find_named(document, name, "servers");
}

/* Returns the pool's own member, or else that of the pool that it inherits from. */
static struct node setting_of(struct document *document, struct node pool, const char *name)
{
    struct node found = node_member(document, pool, name);
    for (size_t depth = 0; found.value == NULL && depth < DEEPEST_INHERITANCE; depth++) {
        const char *parent = node_string(node_member(document, pool, "inherit"));
        if (parent == NULL)
            break;
        pool = find_pool(document, parent);
        node_review_members(document, pool, pool_members);
        found = node_member(document, pool, name);
    }
    return found;
}

static void review_protocol(struct document *document, struct node node, struct slice protocol)
{
    if (protocol.length > 0 && !slice_equal(protocol, SLICE("ascii")))
        document_remark(document, REMARK_LOSS, node,
                        "mcring speaks memcached's text protocol to servers, and not %s",
                        log_escape(protocol).text);
}

static bool is_secure(struct slice mechanism)
{
    return mechanism.length > 0 && !slice_equal(mechanism, SLICE("plain")) &&
           !slice_equal(mechanism, SLICE("none"));
}

/* Removes a part that starts with a colon from the text, and returns it without that. */
static struct slice take_part(const char **text)
{
    *text += **text == ':';
    struct slice part = {*text, strcspn(*text, ":")};
    *text += part.length;
    return part;
}

/* mcrouter writes HOST:PORT, [V6]:PORT or unix:PATH, and then maybe :PROTOCOL:SECURITY:COMPRESSION.
 */
static struct target read_server(struct document *document, struct node server, bool uses_tls)
{
    const char *text = node_string(server);
    struct address address;
    struct problem problem = {"it is no string"};
    if (node_is_macro(document, server))
        return (struct target){SPREAD_NOWHERE};
    const char *rest = text == NULL ? "" : text + strcspn(text, text[0] == '[' ? "]" : ":");
    rest += *rest == ']';
    take_part(&rest);
    if (text == NULL || !address_parse(slice_between(text, rest), 11211, &address, &problem)) {
        document_remark(document, REMARK_MOVES, server, "this is no server's address: %s",
                        problem.text);
        return (struct target){SPREAD_NOWHERE};
    }
    review_protocol(document, server, take_part(&rest));
    struct slice security = take_part(&rest);
    if (slice_equal(take_part(&rest), SLICE("compressed")))
        document_remark(document, REMARK_LOSS, server, "mcring does not compress");
    return (struct target){SPREAD_LIST, .servers = document_text(document, "\n%s\n", address.text),
                           .count = 1,
                           .uses_tls = security.length > 0 ? is_secure(security) : uses_tls};
}

static bool are_all_one(struct document *document, struct node weights)
{
    bool are_one = node_is(weights, json_type_array);
    for (size_t index = 0; index < node_length(weights); index++)
        are_one &= json_object_get_double(node_item(document, weights, index).value) == 1;
    return are_one;
}

static void review_weights(struct document *document, struct node weights)
{
    if (weights.value != NULL && !are_all_one(document, weights))
        document_remark(document, REMARK_MOVES, weights,
                        "mcring's copy of Ch3 has no weights, so the servers get equal shares");
}

static void review_pool(struct document *document, struct node pool)
{
    struct node protocol = setting_of(document, pool, "protocol"),
                hash = setting_of(document, pool, "hash");
    struct node keeps_prefix = setting_of(document, pool, "keep_routing_prefix");
    node_review_members(document, pool, pool_members);
    review_protocol(document, protocol,
                    slice_of(node_string(protocol) != NULL ? node_string(protocol) : ""));
    review_weights(document, setting_of(document, pool, "weights"));
    if (hash.value != NULL &&
        (node_string(hash) == NULL || strcasecmp(node_string(hash), "ch3") != 0))
        document_remark(document, REMARK_MAY_MOVE, hash,
                        "mcrouter takes the hash from the route and not from the pool, and so does "
                        "this conversion");
    if (json_object_get_boolean(keeps_prefix.value))
        document_remark(
            document, REMARK_NOTE, keeps_prefix,
            "if clients put a routing prefix before their keys, give it as hash_skip_prefix");
}

static struct target read_servers(struct document *document, struct node pool)
{
    struct target target = {SPREAD_NOWHERE};
    struct node servers = setting_of(document, pool, "servers");
    const char *mechanism = node_string(setting_of(document, pool, "security_mech"));
    bool uses_tls = mechanism != NULL
                        ? is_secure(slice_of(mechanism))
                        : json_object_get_boolean(setting_of(document, pool, "use_ssl").value);
    if (!node_is_macro(document, servers) && node_length(servers) == 0)
        document_remark(document, REMARK_MAY_MOVE, pool, "it has no list of servers");
    for (size_t index = 0; index < node_length(servers); index++) {
        struct node item = node_item(document, servers, index);
        struct target server = read_server(document, item, uses_tls);
        if (target.count > 0 && server.count > 0 && server.uses_tls != target.uses_tls)
            document_remark(document, REMARK_LOSS, item,
                            "either all of a pool's servers use TLS or none does");
        target_join(document, &target, &server);
    }
    if (target.uses_tls)
        document_remark(document, REMARK_NOTE, pool,
                        "mcrouter has its certificates on its command line; give them as tls_ca, "
                        "tls_cert and tls_key");
    return target;
}

struct target target_of_pool(struct document *document, struct node pool, const char *name)
{
    if (node_is_macro(document, pool))
        return (struct target){SPREAD_NOWHERE};
    name = name != NULL ? name : node_string(pool);
    struct node found = name != NULL ? find_pool(document, name) : pool;
    if (!node_is(found, json_type_object)) {
        document_remark(document, REMARK_MAY_MOVE, pool, "the file does not define the pool \"%s\"",
                        log_escape(slice_of(name != NULL ? name : "")).text);
        return (struct target){SPREAD_NOWHERE};
    }
    review_pool(document, found);
    struct target target = read_servers(document, found);
    name = name != NULL ? name : node_string(node_member(document, found, "name"));
    target.name = name != NULL && name[0] != '\0' ? name : "main";
    target.timeout = json_object_get_int64(setting_of(document, found, "server_timeout").value);
    return target;
}

void target_read_hash(struct document *document, struct target *target, struct node hash)
{
    struct node function =
        node_is(hash, json_type_string) ? hash : node_member(document, hash, "hash_func");
    struct node salt = node_member(document, hash, "salt");
    const char *name = function.value != NULL ? json_object_get_string(function.value) : "Ch3";
    target->spread = target->count > 0 ? SPREAD_HASHED : SPREAD_NOWHERE;
    target->uses_crc32 = strcmp(name, "Crc32") == 0;
    if (target->count <= 1)
        return;
    if (strcmp(name, "Latest") == 0)
        target->spread = SPREAD_ANY;
    else if (strcmp(name, "WeightedCh3") == 0)
        review_weights(document, node_member(document, hash, "weights"));
    else if (strcmp(name, "Ch3") != 0 && !target->uses_crc32)
        document_remark(
            document, REMARK_MOVES, function,
            "mcring has only Ch3 and Crc32 of mcrouter's hashes, so Ch3 takes the place of %s",
            log_escape(slice_of(name)).text);
    const char *text = node_string(salt);
    if (salt.value != NULL && !node_is_macro(document, salt) &&
        (text == NULL || has_control_byte(slice_of(text))))
        document_remark(document, REMARK_MOVES, salt, "a salt must be printable text");
    else if (text != NULL && text[0] != '\0')
        target->salt = text;
}

void target_join(struct document *document, struct target *target, const struct target *more)
{
    if (target->count == 0) {
        *target = *more;
    } else if (more->count > 0) {
        target->servers = document_text(document, "%s%s", target->servers, more->servers + 1);
        target->count += more->count;
    }
}

size_t target_count_shared(const struct target *one, const struct target *other)
{
    size_t count = 0;
    ADDRESSES_EACH (next, one)
        count += other->count > 0 && memmem(other->servers, strlen(other->servers), next,
                                            target_address_at(next).length + 2) != NULL;
    return count;
}
