/*
 * This is a validated configuration, as config/load.h builds it. It is reference-counted and never
 * changes once built, so any thread may read it, and it owns all that it points to. settings.c
 * declares the settings; every number, duration (milliseconds), size and choice is a uint64_t.
 */
#pragma once

#include <stdatomic.h>

#include "base/stamp.h"
#include "config/secret.h"
#include "net/address.h"
#include "placement/placement.h"

#define DEFAULT_PORT 11211
#define SETTING_LIMIT 88
#define THREADS_AUTO 0
#define QUORUM_ALL 0
#define REPLICAS_ALL 0
#define MOST_REPLICAS 8
#define LONGEST_FLEET_NAME 64
#define LONGEST_ZONE_NAME 63

enum hint_overflow {
    HINT_OVERFLOW_FLUSH,
    HINT_OVERFLOW_FORGET,
};

enum log_format {
    LOG_FORMAT_TEXT,
    LOG_FORMAT_JSON,
};

enum migration_mode {
    MIGRATION_MOVE,
    MIGRATION_READ_THROUGH,
    MIGRATION_OFF,
};

/* The servers' `state` marks describe a ring change in two steps. */
enum change_step {
    STEP_NONE,
    STEP_ANNOUNCED, /* Servers are marked joining or leaving. */
    STEP_SWITCHED,  /* Servers are marked joined or left. */
};

enum failed_read {
    FAILED_READ_MISS,
    FAILED_READ_ERROR,
};

enum cas_tokens {
    CAS_TOKENS_UNIQUE,
    CAS_TOKENS_SERVER,
};

enum read_from {
    READ_FROM_REPLICAS,
    READ_FROM_PRIMARY,
};

/* The settings that find servers. */
enum discovery_kind {
    DISCOVER_ADDRESSES,
    DISCOVER_SRV,
    DISCOVER_CLUSTER,
};

/*
 * Says which pool a key belongs to. That of a pool's own listener, and of the copies that a mirror
 * gets, is a hash of the pool's name, so it means the same in every configuration. Under
 * SCOPE_SHARED, the key's prefix decides.
 */
typedef uint32_t pool_scope;
#define SCOPE_SHARED 0

/* A zeroed one stands for no zone. */
struct zone {
    uint64_t id; /* This is a hash of the name. */
    char name[LONGEST_ZONE_NAME + 1];
};

/* Each kind of section starts with this. The arrays are indexed like `settings`. */
struct section {
    unsigned line;
    unsigned setting_lines[SETTING_LIMIT]; /* A setting that was never set has line 0. */
    char *setting_texts[SETTING_LIMIT];    /* Values are in canonical form, for comparing. */
};

struct address_list {
    struct address *items;
    size_t count;
};

/* These paths belong to the section, and are NULL if unset. */
struct access_files {
    char *authorities;
    char *certificate;
    char *key;
    char *users;
};

struct access {
    _Atomic uint32_t references;
    struct ssl_ctx_st *tls; /* This is NULL if TLS is off. */
    struct users users;     /* There are no users if there is no login. */
    uint64_t fingerprint;   /* This is a hash of the settings and file contents. */
};

struct proxy_config {
    struct section section;
    struct address_list listen;
    struct address_list listen_tls;
    struct access_files files;
    struct access *access; /* This holds a reference, or NULL if nothing is secured or loaded. */
    uint64_t handshake_timeout;
    struct address_list admin_listen;
    char *zone_text; /* This is NULL if unset, and belongs to the section. */
    struct zone zone;
    uint64_t threads;
    uint64_t watch;
    uint64_t stop_grace;
    uint64_t log_level;
    uint64_t log_format;
    uint64_t slow_log_threshold;
    uint64_t expand_variables;
    uint64_t pacing;
    uint64_t flush_all;
    uint64_t key_listing;
    uint64_t server_histograms;
    uint64_t max_clients;
    uint64_t max_value_size;
    uint64_t max_line_length;
    uint64_t max_buffer_memory;
    uint64_t max_hints;
    uint64_t hint_overflow;
    uint64_t hand_back;
    uint64_t migration;
    uint64_t migration_rate;
    uint64_t migration_window;
    uint64_t hot_key_rate;
    uint64_t hot_cache_size;
};

struct server_config {
    struct address address;
    char *name; /* A server without a name has NULL. */
    const struct server_config
        *found_by; /* The item of its pool's `discover` that gave it, or NULL. */
    uint64_t weight;
    struct zone zone;
    unsigned line;
    enum discovery_kind kind; /* Only for an item of a pool's `discover`. */
    enum change_step step;
    bool is_added; /* The marked change adds this server, rather than removing it. */
};

struct server_list {
    struct server_config *items;
    size_t count;
};

struct text_list {
    char **items;
    size_t count;
};

/* The first is 1, so that 0 can mean that a line has not said. */
enum mirror_commands {
    MIRROR_ALL = 1,
    MIRROR_WRITES,
    MIRROR_INVALIDATIONS,
};

/* A mirror's share is in millionths of a percent. */
#define WHOLE_SHARE (100 * WEIGHT_ONE)

struct mirror_config {
    char name[64]; /* The pool's name, as written. */
    size_t pool;   /* Its index in the configuration. */
    enum mirror_commands commands;
    uint64_t share;
    unsigned line;
};

struct mirror_list {
    struct mirror_config *items;
    size_t count;
};

/* Any other `shrink_wait` is in milliseconds. */
enum {
    SHRINK_WAIT_OFF,
    SHRINK_WAIT_FOREVER,
};

struct pool_config {
    struct section section;
    char *name;
    pool_scope scope;
    struct address_list listen;
    char *fleet;       /* This is NULL if unset, and belongs to the section. */
    uint64_t fleet_id; /* This is a hash of that name, or 0 if there is none. */
    struct address_list fleet_contacts;
    uint64_t shrink_wait;
    struct server_list servers;  /* The listed servers come before the discovered ones. */
    struct server_list shards;   /* If an address has several names, this has and owns each line. */
    struct server_list discover; /* Each has only a kind, a name to look up, and maybe a zone. */
    uint64_t discover_grace;
    uint64_t refresh_interval;
    struct text_list prefixes;
    struct mirror_list mirrors;
    bool is_mirror;      /* Some pool mirrors to it. */
    bool is_only_mirror; /* It gets nothing else. */
    bool is_on_trial;    /* It is only a mirror, and of a kind that may keep old values. */
    uint64_t scheme;
    uint64_t hash;
    char *hash_secret_file; /* Texts are NULL if unset, and belong to the section. */
    struct hash_secret hash_secret;
    char *hash_tag;
    char *hash_stop;
    char *hash_salt;
    struct text_list hash_skip_prefixes;
    uint64_t vnodes;
    uint64_t timeout;
    uint64_t failure_limit;
    uint64_t failover;
    uint64_t failover_ttl;
    uint64_t probe_interval;
    uint64_t failed_read;
    uint64_t cas_tokens;
    uint64_t replicas; /* Once the pool is built, `all` has become a number. */
    bool replicates_to_all;
    uint64_t write_quorum;
    uint64_t read_from;
    uint64_t refill;
    uint64_t refill_window;
    uint64_t hot_cache_ttl;
    uint64_t hot_spread;
    uint64_t miss_wait;
    uint64_t tls;
    uint64_t tls_verify;
    char *tls_name;
    struct access_files files;
    struct access *access; /* This holds a reference, or NULL if nothing is secured or loaded. */
    struct placement *placement; /* Its members are `servers`. It is NULL while there are none. */
    uint32_t fingerprint; /* This is equal if pools put the same keys at the same addresses. */
    uint32_t ring_id;     /* This is the same without regard to prefixes, or 0 without servers. */
};

struct prefix_route {
    struct slice prefix;
    size_t pool;
};

struct discovered_server {
    struct address address;
    struct endpoint given;  /* Where the answer says that its name leads. Its length may be 0. */
    uint64_t seen_at;       /* When an answer last had it, in milliseconds. */
    uint64_t missing_since; /* When the answers began to lack it, in milliseconds, or 0. */
};

/* What is known of one name under which servers are found. See config/discovery.h. */
struct discovery {
    enum discovery_kind kind;
    struct address name;
    size_t pool;                       /* The first pool that has it, whose settings it follows. */
    struct discovered_server *servers; /* They are sorted. */
    size_t count;
    uint64_t version;    /* That of a cluster's list of nodes. */
    bool has_used_tcp;   /* DNS has answered over TCP, so an answer over UDP is not trusted. */
    bool has_failed;     /* The last lookup did, so `servers` is from an earlier one. */
    bool is_refused;     /* The last answer made no valid configuration. */
    bool is_bypassed;    /* In the last lookup, a node answered in place of the endpoint. */
    int64_t answered_at; /* These are Unix times, or 0 for never. */
    int64_t failed_at;
    struct problem failure;
};

struct discovery_list {
    struct discovery *items;
    size_t count;
};

struct config {
    _Atomic uint32_t extra_references;
    struct slice source;  /* The file's bytes are kept for loading again with other discoveries. */
    bool is_from_options; /* Then `source` has names and values, each ending in a NUL. */
    struct file_stamp stamp;
    unsigned unexpanded_line; /* The first whose ${ was taken as text, or 0. */
    const char *given_zone;   /* That of the context, which is kept for the same purpose. */
    struct discovery_list discoveries;
    enum change_step step;
    struct config *other_step; /* This owns the file's ring at the other step, or is NULL. */
    struct proxy_config proxy;
    struct pool_config *pools;
    size_t pool_count;
    struct prefix_route *routes; /* The longest prefix comes first. */
    size_t route_count;
    size_t default_pool;       /* It is 0, and of no use, if only pools have listeners. */
    struct config *lenders[2]; /* It points into these, and retains them. See config/ring.h. */
    bool is_view;              /* It owns nothing but the array of its pools. */
};

/* A load takes these inputs from outside the text. It looks nothing up itself. */
struct config_context {
    const struct discovery_list *known; /* The servers that discovery has found, or NULL. */
    const struct config *secrets; /* If set, this load of the same text supplies the secrets. */
    bool loads_access;            /* Read certificates and passwords, which only serving needs. */
    bool is_other_step;
    const char *zone; /* If set, it overrules the text's, and must outlive the configuration. */
    bool *is_read;    /* If set, it gets whether every line was valid by itself. */
};

struct config *config_retain(struct config *config);

/* Drops a reference. Accepts NULL. */
void config_free(struct config *config);

/* Both functions accept NULL. */
struct access *access_retain(struct access *access);
void access_release(struct access *access);

static inline uint64_t access_fingerprint(const struct access *access)
{
    return access != NULL ? access->fingerprint : 0;
}

/* Frees a section's canonical texts. Its lists belong to the section's owner. */
void section_free(struct section *section);

void discovery_list_free(struct discovery_list *list);

/*
 * Configurations that put the same keys at the same addresses have equal fingerprints. A pool and
 * a mirror that has all its writes count as such, so that they can change places without a
 * migration.
 */
uint64_t config_fingerprint(const struct config *config);

static inline bool config_has_shared_listener(const struct config *config)
{
    return config->proxy.listen.count + config->proxy.listen_tls.count > 0;
}

/* Whether keys from the listeners of [proxy] can belong to the pool. */
static inline bool config_shares_pool(const struct config *config, const struct pool_config *pool)
{
    return pool->prefixes.count > 0 ||
           (pool == config->pools + config->default_pool && config_has_shared_listener(config));
}

/* Whether the pool gets keys under its own scope. */
static inline bool pool_uses_scope(const struct pool_config *pool)
{
    return pool->listen.count > 0 || pool->is_mirror;
}

static inline bool config_pool_is_in_scope(const struct config *config,
                                           const struct pool_config *pool, pool_scope scope)
{
    return scope == SCOPE_SHARED ? config_shares_pool(config, pool) : pool->scope == scope;
}

/* Returns the index of the pool that holds `key`, or SIZE_MAX if no pool has that scope. */
static inline size_t config_pool_of(const struct config *config, pool_scope scope, struct slice key)
{
    for (size_t index = 0; scope != SCOPE_SHARED; index++) {
        if (index == config->pool_count || config->pools[index].scope == scope)
            return index < config->pool_count ? index : SIZE_MAX;
    }
    ARRAY_EACH (route, config->routes, config->route_count) {
        if (slice_starts_with(key, route->prefix))
            return route->pool;
    }
    return config->default_pool;
}

/* Returns whether a write may be acknowledged before every live replica has it. */
static inline bool pool_replies_early(const struct pool_config *pool)
{
    return pool->write_quorum != QUORUM_ALL && pool->write_quorum < pool->replicas;
}

/* Returns whether the pool's servers are refilled in the background when they have lost copies. */
static inline bool pool_refills(const struct pool_config *pool)
{
    return pool->refill && pool->replicas > 1 && pool->servers.count > 1;
}

/* Returns the number in the keys of the pool's fill marks, which is the same on all its proxies. */
static inline uint64_t pool_mark_owner(const struct pool_config *pool)
{
    return pool->fleet != NULL ? pool->fleet_id : hash_of(HASH_XXH3, slice_of(pool->name));
}

/* Returns the milliseconds that a server may leave a request unanswered before it is down. */
static inline uint64_t pool_patience(const struct pool_config *pool)
{
    return pool->timeout * pool->failure_limit;
}

/* Returns the lines that make up the ring, among which an address may come more than once. */
static inline const struct server_list *pool_members(const struct pool_config *pool)
{
    return pool->shards.count > 0 ? &pool->shards : &pool->servers;
}

/* Both return NULL if there is no such pool or server. */
const struct pool_config *config_find_pool(const struct config *config, const char *name);
const struct server_config *config_find_server(const struct server_list *servers,
                                               const struct address *address);

/* Returns the text that decides a server's place on the ring. */
static inline const char *server_label(const struct server_config *server)
{
    return server->name != NULL ? server->name : server->address.text;
}

/* Returns NULL for no zone. */
static inline const char *zone_name(const struct zone *zone)
{
    return zone->id != 0 ? zone->name : NULL;
}

static inline const char *zone_label(const struct zone *zone)
{
    return zone->id != 0 ? zone->name : "(none)";
}
