#include "placement/scheme.h"

#include "placement/method.h"

/* docs/placement.md specifies each one. None may ever change. */
const struct scheme schemes[] = {
    [SCHEME_KETAMA] = {"ketama", &ring_method, HASH_XXH3, WEIGHTS_ANY, LABEL_ADDRESS, ORDER_LABEL,
                       COUNT_VNODES_AT_LEAST_ONE, POINTS_XXH3, .vnodes = 3000, .widens_hash = true},
    [SCHEME_RENDEZVOUS] = {"rendezvous", &rendezvous_method, HASH_XXH3, WEIGHTS_ANY, LABEL_ADDRESS,
                           ORDER_LABEL, .widens_hash = true},
    [SCHEME_JUMP] = {"jump", &jump_method, HASH_XXH3, WEIGHTS_NONE, LABEL_ADDRESS, ORDER_LISTED,
                     .widens_hash = true, .is_positional = true},
    [SCHEME_MAGLEV] = {"maglev", &maglev_method, HASH_XXH3, WEIGHTS_ANY, LABEL_ADDRESS, ORDER_LABEL,
                       .widens_hash = true},
    [SCHEME_MODULO] = {"modulo", &modulo_method, HASH_XXH3, WEIGHTS_NONE, LABEL_ADDRESS,
                       ORDER_LISTED, .is_positional = true},

    [SCHEME_LIBMEMCACHED] = {"libmemcached", &ring_method, HASH_MD5, WEIGHTS_WHOLE, LABEL_SHORT,
                             ORDER_LISTED, COUNT_FLOAT_SHARE, POINTS_MD5_WORDS},
    [SCHEME_LIBMEMCACHED_CONSISTENT] = {"libmemcached-consistent", &ring_method, HASH_ONE_AT_A_TIME,
                                        WEIGHTS_NONE, LABEL_SHORT, ORDER_LISTED, COUNT_HUNDRED,
                                        POINTS_KEY_HASH},
    [SCHEME_TWEMPROXY] = {"twemproxy", &ring_method, HASH_FNV1A_64, WEIGHTS_WHOLE, LABEL_TWEMPROXY,
                          ORDER_LABEL_SHORTEST_FIRST, COUNT_FLOAT_SHARE, POINTS_MD5_WORDS},
    [SCHEME_TWEMPROXY_MODULA] = {"twemproxy-modula", &modulo_method, HASH_FNV1A_64, WEIGHTS_WHOLE,
                                 LABEL_TWEMPROXY, ORDER_LABEL_SHORTEST_FIRST,
                                 .is_positional = true},
    [SCHEME_NGINX] = {"nginx", &ring_method, HASH_CRC32A, WEIGHTS_ANY, LABEL_ADDRESS, ORDER_LISTED,
                      COUNT_VNODES, POINTS_CRC_CHAIN, .vnodes = 160, .fixed_hash = true},
    [SCHEME_SPYMEMCACHED] = {"spymemcached", &ring_method, HASH_MD5, WEIGHTS_WHOLE, LABEL_PLAIN,
                             ORDER_LISTED_LAST_FIRST, COUNT_FLOAT_SHARE_IF_WEIGHTED,
                             POINTS_MD5_WORDS, .fixed_hash = true},
    [SCHEME_DALLI] = {"dalli", &ring_method, HASH_CRC32A, WEIGHTS_WHOLE, LABEL_PLAIN,
                      ORDER_LISTED_LAST_FIRST, COUNT_SHARE, POINTS_SHA1, .fixed_hash = true,
                      .anticlockwise = true},
    [SCHEME_PYMEMCACHE] = {"pymemcache", &pymemcache_method, HASH_MURMUR3, WEIGHTS_NONE,
                           LABEL_PLAIN, ORDER_LABEL_LAST_FIRST, .fixed_hash = true},
};
