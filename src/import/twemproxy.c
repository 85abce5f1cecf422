#include "import/twemproxy.h"

#include <inttypes.h>

#include "base/clock.h"
#include "base/decimal.h"
#include "base/list.h"
#include "base/log.h"

#define DEFAULT_FAILURE_LIMIT 2
#define HIGHEST_FAILURE_LIMIT 100

static const char *const hashes[] = {
    "one_at_a_time", "md5",     "crc16",    "crc32", "crc32a", "fnv1_64",
    "fnv1a_64",      "fnv1_32", "fnv1a_32", "hsieh", "murmur", "jenkins",
};

/* A setting without a reason is carried over. */
static const struct {
    const char *name;
    const char *reason;
} known_settings[] = {
    {"listen"},
    {"hash"},
    {"hash_tag"},
    {"distribution"},
    {"timeout"},
    {"client_connections"},
    {"redis"},
    {"auto_eject_hosts"},
    {"server_failure_limit"},
    {"servers"},
    {"backlog", "mcring uses the system's largest"},
    {"preconnect", "mcring connects on first use"},
    {"server_connections", "mcring has one pipelined connection to a server for each thread"},
    {"server_retry_timeout", "mcring probes a server every probe_interval instead"},
    {"tcpkeepalive", "mcring always uses keepalive"},
};

struct converter {
    yaml_document_t *document;
    const yaml_node_t *pool;
    struct conversion *result;
    struct problem *problem;
};

/* Reading values. Each stays text until it is used, as in twemproxy. */

struct slice twemproxy_text(const yaml_node_t *node)
{
    return node != NULL && node->type == YAML_SCALAR_NODE
               ? slice_of((const char *)node->data.scalar.value)
               : SLICE("");
}

#define SETTINGS_EACH(pair, pool)                                           \
    for (const yaml_node_pair_t *(pair) = (pool)->data.mapping.pairs.start; \
         (pair) < (pool)->data.mapping.pairs.top; (pair)++)

static const yaml_node_t *find(const struct converter *converter, const char *name)
{
    SETTINGS_EACH (pair, converter->pool) {
        struct slice key = twemproxy_text(yaml_document_get_node(converter->document, pair->key));
        if (slice_equal(key, slice_of(name)))
            return yaml_document_get_node(converter->document, pair->value);
    }
    return NULL;
}

static bool refuse(const struct converter *converter, const char *name)
{
    return problem_set(converter->problem, "%s cannot be '%s'", name,
                       log_escape(twemproxy_text(find(converter, name))).text);
}

/* These three leave `value` as it is if the pool lacks the setting. */

static bool read_text(const struct converter *converter, const char *name, struct slice *value)
{
    const yaml_node_t *node = find(converter, name);
    if (node != NULL)
        *value = twemproxy_text(node);
    return node == NULL || (node->type == YAML_SCALAR_NODE && !has_control_byte(*value)) ||
           refuse(converter, name);
}

static bool read_number(const struct converter *converter, const char *name, uint64_t *value)
{
    const yaml_node_t *node = find(converter, name);
    return node == NULL || decimal_parse(twemproxy_text(node), value) || refuse(converter, name);
}

static bool read_switch(const struct converter *converter, const char *name, bool *value)
{
    const yaml_node_t *node = find(converter, name);
    if (node != NULL)
        *value = slice_equal(twemproxy_text(node), SLICE("true"));
    return node == NULL || *value || slice_equal(twemproxy_text(node), SLICE("false")) ||
           refuse(converter, name);
}

/* Addresses */

/* Removes and returns what follows the last `separator`, which is empty if there is none. */
static struct slice take_last(struct slice *text, char separator)
{
    const char *found = memrchr(text->data, separator, text->length);
    if (found == NULL)
        return SLICE("");
    struct slice last = slice_between(found + 1, slice_end(*text));
    *text = slice_between(text->data, found);
    while (separator == ' ' && text->length > 0 && slice_end(*text)[-1] == ' ')
        text->length--;
    return last;
}

static bool append_address(char **out, struct slice text, struct problem *problem)
{
    if (slice_starts_with(text, SLICE("/"))) {
        append_quoted(out, "unix:", text);
        return true;
    }
    struct slice host = text;
    uint64_t port;
    if (!decimal_parse(take_last(&host, ':'), &port) || host.length == 0)
        return problem_set(problem, "'%s' is not HOST:PORT", log_escape(text).text);
    bool is_bare = memchr(host.data, ':', host.length) != NULL && host.data[0] != '[';
    append(out, is_bare ? "[%.*s]:%" PRIu64 : "%.*s:%" PRIu64, (int)host.length, host.data, port);
    return true;
}

static bool convert_listener(const struct converter *converter)
{
    struct slice address = SLICE("");
    if (!read_text(converter, "listen", &address))
        return false;
    struct slice mode = take_last(&address, ' ');
    char **out = &converter->result->listen;
    append(out, "listen = ");
    if (!append_address(out, address, converter->problem))
        return problem_prefix(converter->problem, "listen");
    bool has_mode = strspn(mode.data, "0") < mode.length;
    append(out, "%s%s\n", has_mode ? " mode=" : "", has_mode ? mode.data : "");
    return true;
}

static struct slice address_in(struct slice server)
{
    take_last(&server, ' ');
    take_last(&server, ':');
    return server;
}

static bool convert_server(const struct converter *converter, struct slice text)
{
    char **out = &converter->result->settings;
    struct slice address = text, name = take_last(&address, ' ');
    uint64_t weight;
    if (!decimal_parse(take_last(&address, ':'), &weight) || weight == 0 || has_control_byte(text))
        return problem_set(converter->problem, "server '%s' is not HOST:PORT:WEIGHT [NAME]",
                           log_escape(text).text);
    append(out, "server = ");
    if (!append_address(out, address, converter->problem))
        return false;
    if (weight != 1)
        append(out, " weight=%" PRIu64, weight);
    if (name.length > 0) {
        append(out, " name=");
        append_quoted(out, "", name);
    }
    append(out, "\n");
    return true;
}

static struct slice server_at(const struct converter *converter, const yaml_node_item_t *item)
{
    return twemproxy_text(yaml_document_get_node(converter->document, *item));
}

/* The pool */

static bool convert_placement(const struct converter *converter, bool has_one_address)
{
    struct conversion *result = converter->result;
    struct slice distribution = SLICE("ketama"), hash = SLICE("fnv1a_64"), tag = SLICE("");
    if (!read_text(converter, "distribution", &distribution) ||
        !read_text(converter, "hash", &hash) || !read_text(converter, "hash_tag", &tag) ||
        (tag.length != 0 && tag.length != 2 && !refuse(converter, "hash_tag")))
        return false;
    bool is_ketama = slice_equal(distribution, SLICE("ketama")), has_hash = false;
    ARRAY_EACH (name, hashes, COUNT_OF(hashes))
        has_hash |= slice_equal(hash, slice_of(*name));
    if (has_hash && (is_ketama || slice_equal(distribution, SLICE("modula")))) {
        append(&result->settings, "placement = twemproxy%s\nhash = %s\n",
               is_ketama ? "" : "-modula", hash.data);
    } else {
        append(&result->settings, "placement = rendezvous\n");
        result->moves_keys = !has_one_address;
    }
    if (result->moves_keys)
        append(&result->notes,
               "distribution %s with hash %s; KEYS WILL MOVE and the cache will start cold\n",
               distribution.data, hash.data);
    if (tag.length > 0) {
        append(&result->settings, "hash_tag = ");
        append_quoted(&result->settings, "", tag);
        append(&result->settings, "\n");
    }
    return true;
}

static bool convert_failures(const struct converter *converter)
{
    struct conversion *result = converter->result;
    uint64_t timeout = 0;
    bool ejects = false;
    if (!read_number(converter, "timeout", &timeout) ||
        !read_switch(converter, "auto_eject_hosts", &ejects))
        return false;
    uint64_t limit = ejects ? DEFAULT_FAILURE_LIMIT : 1;
    if (!read_number(converter, "server_failure_limit", &limit))
        return false;
    if (timeout > 0)
        append(&result->settings, "timeout = %" PRIu64 "ms\n", MIN(timeout, HOUR_MS));
    else
        append(&result->notes,
               "waiting for a server without a timeout; mcring's default is 500ms\n");
    if (limit > 1)
        append(&result->settings, "failure_limit = %" PRIu64 "\n",
               MIN(limit, HIGHEST_FAILURE_LIMIT));
    if (limit > HIGHEST_FAILURE_LIMIT)
        append(&result->notes, "server_failure_limit above %d\n", HIGHEST_FAILURE_LIMIT);
    append(&result->settings, "failover = %s\nfailed_read = error\n", ejects ? "on" : "off");
    return true;
}

static void note_other_settings(const struct converter *converter)
{
    SETTINGS_EACH (pair, converter->pool) {
        struct slice name = twemproxy_text(yaml_document_get_node(converter->document, pair->key));
        const char *reason = "mcring has no such setting";
        ARRAY_EACH (known, known_settings, COUNT_OF(known_settings))
            reason = slice_equal(name, slice_of(known->name)) ? known->reason : reason;
        if (reason != NULL)
            append(&converter->result->notes, "%s; %s\n", log_escape(name).text, reason);
    }
}

static bool convert_pool(const struct converter *converter)
{
    const yaml_node_t *servers = find(converter, "servers");
    if (!convert_listener(converter) ||
        !read_number(converter, "client_connections", &converter->result->max_clients) ||
        !convert_failures(converter))
        return false;
    if (servers == NULL || servers->type != YAML_SEQUENCE_NODE ||
        servers->data.sequence.items.start == servers->data.sequence.items.top)
        return problem_set(converter->problem, "it has no list of servers");
    const yaml_node_item_t *first = servers->data.sequence.items.start;
    size_t count = (size_t)(servers->data.sequence.items.top - first);
    bool has_one_address = true;
    ARRAY_EACH (item, first, count)
        has_one_address &= slice_equal(address_in(server_at(converter, item)),
                                       address_in(server_at(converter, first)));
    if (!convert_placement(converter, has_one_address))
        return false;
    ARRAY_EACH (item, first, count) {
        if (!convert_server(converter, server_at(converter, item)))
            return false;
    }
    note_other_settings(converter);
    return true;
}

bool twemproxy_convert(yaml_document_t *document, struct slice name, const yaml_node_t *pool,
                       struct conversion *conversion, struct problem *problem)
{
    struct converter converter = {document, pool, conversion, problem};
    *conversion = (struct conversion){0};
    conversion_fold_name(conversion->name, name);
    return read_switch(&converter, "redis", &conversion->is_redis) &&
           (conversion->is_redis || convert_pool(&converter));
}
