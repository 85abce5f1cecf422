/* What each value of `placement` means: a method, and a row of parameters for it. */
#pragma once

#include "placement/hash.h"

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
    SCHEME_COUNT,
};

/* How a server without a name is written. */
enum label_style {
    LABEL_ADDRESS,   /* host:port, [v6]:port, unix:path */
    LABEL_PLAIN,     /* host:port, v6:port, path */
    LABEL_SHORT,     /* like that without :11211, and path:0 */
    LABEL_TWEMPROXY, /* like that, but path: */
};

/* The order of servers, which settles ties and numbers slots. */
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

/* How many points a server has on a ring. */
enum point_count {
    COUNT_VNODES_AT_LEAST_ONE,
    COUNT_VNODES,
    COUNT_HUNDRED,
    COUNT_SHARE,       /* 160 a server, divided by weight */
    COUNT_FLOAT_SHARE, /* the same in fours, with single-precision rounding */
    COUNT_FLOAT_SHARE_IF_WEIGHTED,
};

/* Where they are. */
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
    uint32_t vnodes;  /* the default; 0 if the setting does not apply */
    bool fixed_hash;  /* the program that it copies has no other */
    bool widens_hash; /* spreads a short hash over 64 bits */
    bool anticlockwise;
    bool
        is_positional; /* a server's keys depend on its place in the list or on the list's length */
};

extern const struct scheme schemes[SCHEME_COUNT];
