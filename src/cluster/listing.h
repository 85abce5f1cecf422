/* The keys on one server that a former layout put there and that now belong elsewhere. Blocking. */
#pragma once

#include "proxy/topology.h"

/* Start from zero; the caller frees `records`. */
struct listing {
    char *records; /* of as many as fit in its limit; the rest wait for the next listing */
    size_t length;
    size_t capacity;
    uint64_t keys; /* all that were found, recorded or not */
    uint64_t bytes;
    uint64_t stuck; /* of those, the ones whose owner is down */
};

enum listing_status {
    LISTING_COMPLETE,
    LISTING_BUSY, /* the server is crawling for somebody else */
    LISTING_FORBIDDEN,
    LISTING_FAILED,
};

/* `server` is an index into the topology's. */
enum listing_status listing_read(struct listing *listing, const struct topology *topology,
                                 size_t server, const _Atomic bool *cancelled,
                                 struct problem *problem);

/* Reads the record at `*offset`, and moves `*offset` to the next. */
struct slice listing_key(const struct listing *listing, size_t *offset, uint32_t *size);
