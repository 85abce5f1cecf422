/*
 * One pass of a key listing: it dumps some servers at full speed, and keeps the lines of the keys
 * whose hashes are in one range, each once. If they take too much memory, it narrows the range.
 * client/listing.h owns it, and runs it on a thread of its own.
 */
#pragma once

#include "cluster/topology.h"

#define LISTED_HASHES (UINT64_C(1) << 32)

enum listing_format {
    LISTING_CACHEDUMP,
    LISTING_METADUMP,
};

/* Start from zero, with the fields up to `width` set. */
struct listing_pass {
    const struct topology *topology;
    pool_scope scope;
    enum listing_format format;
    uint64_t seed;                          /* For the hashes. */
    const struct topology_server **servers; /* They are borrowed. */
    size_t server_count;
    uint64_t start;
    uint64_t width; /* The pass may lower this. */

    _Atomic bool is_cancelled; /* It stops after the dump that it is reading. */
    _Atomic bool is_aborted;   /* It stops at once. */
    _Atomic bool is_done;      /* From then on the owner may use the rest. */
    bool has_failed;
    struct problem problem;

    char *records;
    size_t length;
    size_t capacity;
    uint32_t *offsets; /* Those of the records, in order of their keys' hashes. */
    size_t count;
    size_t next;
};

/* The function of the thread. */
void *listing_pass_run(void *pass);

/* Returns the next terminated line of a pass that is done, or an empty slice after the last. */
struct slice listing_pass_next(struct listing_pass *pass);

/* Frees the records, so that the pass can run again. */
void listing_pass_clear(struct listing_pass *pass);
