/*
 * Turns one pool of a twemproxy YAML file into lines of mcring's configuration.
 * `mcring import-twemproxy` calls it. The caller owns the document, and each conversion.
 */
#pragma once

#include <stdint.h>
#include <yaml.h>

#include "base/problem.h"
#include "base/slice.h"

#define LONGEST_IMPORTED_NAME 40

/* Each text is on the heap and has whole lines, or is NULL if there are none. */
struct conversion {
    char name[LONGEST_IMPORTED_NAME + 1];
    char *listen;         /* The `listen` line. */
    char *settings;       /* The rest of the pool's section. */
    char *notes;          /* What could not be carried over. */
    uint64_t max_clients; /* It is 0 if there is no limit. */
    bool is_redis;        /* Nothing else is set then. */
    bool moves_keys;
};

/* Returns an empty slice unless the node is a scalar. The text is NUL-terminated. */
struct slice twemproxy_text(const yaml_node_t *node);

/* `pool` is a mapping. On failure too the caller must call conversion_free(). */
bool twemproxy_convert(yaml_document_t *document, struct slice name, const yaml_node_t *pool,
                       struct conversion *conversion, struct problem *problem);

void conversion_free(struct conversion *conversion);
