/*
 * A validated configuration. It never changes once built, so any thread may read it. settings.c
 * declares the settings; every number, duration (milliseconds), size and choice is a uint64_t.
 */
#pragma once

#include <stdatomic.h>

#include "base/stamp.h"
#include "net/address.h"
#include "placement/placement.h"

#define DEFAULT_PORT 11211
#define SETTING_LIMIT 64
#define THREADS_AUTO 0
#define QUORUM_ALL 0
#define MOST_REPLICAS 8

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

/* How far the change that the servers' `state` marks describe has come. */
enum change_step {
    STEP_NONE,
    STEP_ANNOUNCED, /* joining, leaving */
    STEP_SWITCHED,  /* joined, left */
};

enum failed_read {
    FAILED_READ_MISS,
    FAILED_READ_ERROR,
};

enum cas_tokens {
    CAS_TOKENS_UNIQUE,
    CAS_TOKENS_SERVER,
};

/* What every section has. Each kind of section starts with one. */
struct section {
    unsigned line;
    unsigned setting_lines[SETTING_LIMIT]; /* where each was first set; 0 if it was not */
    char *setting_texts[SETTING_LIMIT];    /* each value in canonical form, for comparing */
};

struct address_list {
    struct address *items;
    size_t count;
};

/* Paths, which belong to the section; NULL if unset. */
struct access_files {
    char *authorities;
    char *certificate;
    char *key;
    char *users;
};

struct proxy_config {
    struct section section;
    struct address_list listen;
    struct address_list listen_tls;
    struct access_files files;
    struct access *access; /* one reference; NULL if nothing is secured, or it was not loaded */
    uint64_t handshake_timeout;
    struct address_list admin_listen;
    uint64_t threads;
    uint64_t watch;
    uint64_t stop_grace;
    uint64_t log_level;
    uint64_t log_format;
    uint64_t pacing;
    uint64_t flush_all;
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
    char *name;                          /* NULL if it has none */
    const struct address *discovered_as; /* in its pool's `discover`; or NULL */
    uint64_t weight;
    unsigned line;
    enum change_step step;
    bool is_added; /* by that change, rather than removed */
};

struct server_list {
    struct server_config *items;
    size_t count;
};

struct text_list {
    char **items;
    size_t count;
};

struct pool_config {
    struct section section;
    char *name;
    struct server_list servers; /* those listed, then those discovered */
    struct address_list discover;
    uint64_t refresh_interval;
    struct text_list prefixes;
    uint64_t scheme;
    uint64_t hash;
    char *hash_secret_file; /* texts are NULL if unset, and belong to the section */
    struct hash_secret hash_secret;
    char *hash_tag;
    struct text_list hash_skip_prefixes;
    uint64_t vnodes;
    uint64_t timeout;
    uint64_t failure_limit;
    uint64_t failover;
    uint64_t failover_ttl;
    uint64_t probe_interval;
    uint64_t failed_read;
    uint64_t cas_tokens;
    uint64_t replicas;
    uint64_t write_quorum;
    uint64_t refill_window;
    uint64_t hot_cache_ttl;
    uint64_t hot_spread;
    uint64_t tls;
    uint64_t tls_verify;
    char *tls_name;
    struct access_files files;
    struct access *access;       /* as in the proxy_config */
    struct placement *placement; /* its members are `servers`; NULL while there are none */
    uint32_t fingerprint;        /* equal for pools that put the same keys at the same addresses */
};

struct prefix_route {
    struct slice prefix;
    size_t pool;
};

struct discovery {
    struct address name;
    struct address_list found; /* sorted */
    bool failed;               /* if so, `found` is from an earlier lookup */
    struct problem failure;
};

struct discovery_list {
    struct discovery *items;
    size_t count;
};

struct config {
    _Atomic uint32_t more_references;
    struct slice source; /* the file's bytes, for building it again with other discoveries */
    struct file_stamp stamp;
    struct discovery_list discoveries;
    enum change_step step;
    struct config *other_side; /* of that change; NULL under STEP_NONE. One reference. */
    struct proxy_config proxy;
    struct pool_config *pools;
    size_t pool_count;
    struct prefix_route *routes; /* longest first */
    size_t route_count;
    size_t default_pool;
};

/* What a configuration takes from outside its text. Zeroed, it resolves nothing. */
struct config_context {
    const struct discovery_list *known; /* for `discover` names that are not resolved, or fail to */
    bool resolves;                      /* if so, loading may block */
    const struct config *secrets;       /* built from the same text; NULL to read them from files */
    bool loads_access;                  /* certificates and passwords, which only serving needs */
    bool is_other_side;
};

struct assignment {
    const char *name;
    const char *value; /* NULL leaves it unset */
};

/* Each returns one reference, or NULL with `problem` set. */
struct config *config_load(const char *path, const struct config_context *context,
                           struct problem *problem);
struct config *config_parse(struct slice text, const char *file_name,
                            const struct config_context *context, struct problem *problem);
struct config *config_from_assignments(const struct assignment *assignments, size_t count,
                                       struct problem *problem);

struct config *config_retain(struct config *config);

/* Drops a reference. Accepts NULL. */
void config_free(struct config *config);

/* Equal for configurations that put the same keys at the same addresses. */
uint64_t config_fingerprint(const struct config *config);

/* The index of the pool that holds `key`. */
static inline size_t config_pool_of(const struct config *config, struct slice key)
{
    for (size_t index = 0; index < config->route_count; index++) {
        if (slice_starts_with(key, config->routes[index].prefix))
            return config->routes[index].pool;
    }
    return config->default_pool;
}

/* Whether a write may be acknowledged before every live replica has it. */
static inline bool pool_replies_early(const struct pool_config *pool)
{
    return pool->write_quorum != QUORUM_ALL && pool->write_quorum < pool->replicas;
}

/* How long a server may leave a request unanswered before it is marked down, in milliseconds. */
static inline uint64_t pool_patience(const struct pool_config *pool)
{
    return pool->timeout * pool->failure_limit;
}

/* NULL if there is no such pool or server. */
const struct pool_config *config_find_pool(const struct config *config, const char *name);
const struct server_config *config_find_server(const struct server_list *servers,
                                               const struct address *address);

/* What decides a server's place on the ring. */
static inline const char *server_label(const struct server_config *server)
{
    return server->name != NULL ? server->name : server->address.text;
}
