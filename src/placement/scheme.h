/*
 * A scheme is what one value of the `placement` setting means: a method, and parameters for it.
 * This header has only plain types. config/ fills in a plan from them, and placement.c has the
 * constant table of schemes.
 */
#pragma once

#include "placement/hash.h"

#define PLACEMENT_MOST_MEMBERS 4096
#define PLACEMENT_LONGEST_KEY 250
#define PLACEMENT_LONGEST_SALT 250
#define PLACEMENT_LONGEST_HASHED (PLACEMENT_LONGEST_KEY + PLACEMENT_LONGEST_SALT)
#define PLACEMENT_LONGEST_LABEL 271

/* Weights are whole millionths, so that they mean the same on every CPU. */
#define WEIGHT_ONE UINT64_C(1000000)

enum scheme_kind {
    SCHEME_KETAMA,
    SCHEME_RENDEZVOUS,
    SCHEME_JUMP,
    SCHEME_MAGLEV,
    SCHEME_MODULO,
    SCHEME_LIBMEMCACHED,
    SCHEME_LIBMEMCACHED_CONSISTENT,
    SCHEME_TWEMPROXY,
    SCHEME_TWEMPROXY_MODULA,
    SCHEME_NGINX,
    SCHEME_SPYMEMCACHED,
    SCHEME_DALLI,
    SCHEME_PYMEMCACHE,
    SCHEME_MCROUTER,
    SCHEME_MCROUTER_CRC32,
    SCHEME_COUNT,
};

/* The style says how the label of a server without a name is written. */
enum label_style {
    LABEL_ADDRESS,   /* host:port, [v6]:port, unix:path */
    LABEL_PLAIN,     /* host:port, v6:port, path */
    LABEL_SHORT,     /* host, host:port unless the port is 11211, path:0 */
    LABEL_TWEMPROXY, /* host, host:port unless the port is 11211, path: */
};

/* The order of the servers settles ties and numbers the slots. */
enum member_order {
    ORDER_LISTED,
    ORDER_LISTED_LAST_FIRST,
    ORDER_LABEL,
    ORDER_LABEL_LAST_FIRST,
    ORDER_LABEL_SHORTEST_FIRST,
};

enum weight_rule {
    WEIGHTS_NONE,
    WEIGHTS_WHOLE,
    WEIGHTS_ANY,
};

/* This rule decides how many points a server has on a ring. */
enum point_count {
    COUNT_VNODES_AT_LEAST_ONE,
    COUNT_VNODES,
    COUNT_HUNDRED,
    COUNT_SHARE,       /* There are 160 points a server, shared out by weight. */
    COUNT_FLOAT_SHARE, /* This is COUNT_SHARE in fours, with single-precision rounding. */
    COUNT_FLOAT_SHARE_IF_WEIGHTED,
};

/* The source says which hash, of which text, gives the position of a server's point number i. */
enum point_source {
    POINTS_XXH3,      /* label-i */
    POINTS_KEY_HASH,  /* label-i */
    POINTS_MD5_WORDS, /* label-i, four points each */
    POINTS_SHA1,      /* label:i */
    POINTS_CRC_CHAIN, /* host, NUL, port and the previous point */
};

struct scheme {
    const char *name;
    const struct method *method;
    enum hash_kind hash;
    enum weight_rule weights;
    enum label_style label;
    enum member_order order;
    enum point_count count;
    enum point_source points;
    uint32_t vnodes;  /* This is the default, or 0 if the setting does not apply. */
    bool fixed_hash;  /* The program that the scheme imitates has no other hash. */
    bool widens_hash; /* A short hash is spread over 64 bits. */
    bool anticlockwise;
    bool is_positional; /* A server's keys depend on its place in the list, or the list's length. */
    const char *stop;   /* This is the default of hash_stop, or NULL. */
};

struct member {
    const char *name;    /* A server without a name has NULL. */
    const char *address; /* HOST:PORT, [V6]:PORT or unix:PATH */
    const char *host;    /* This is the host without brackets, or a socket's path. */
    uint16_t port;       /* A Unix socket has port 0. */
    uint64_t weight;
    uint64_t zone; /* It is equal for the members of one zone. */
    size_t server; /* It counts from 0, and is equal for the members that have one address. */
};

/* The settings must suit the scheme, as its row in `schemes` says. */
struct placement_plan {
    enum scheme_kind scheme;
    enum hash_kind hash;
    struct hash_secret secret;
    uint32_t vnodes;
    size_t replicas;
    const char *tag;   /* This is an opening and a closing character, or NULL. */
    struct slice stop; /* This and the next are empty if unset. */
    struct slice salt;
    char *const *skipped_prefixes;
    size_t skipped_prefix_count;
    const struct member *members;
    size_t count;
};
