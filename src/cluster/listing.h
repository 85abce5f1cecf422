/*
 * The keys on one server that a former layout put there, and that now belong elsewhere, or also on
 * a new replica. Blocking.
 */
#pragma once

#include "cluster/lease.h"
#include "protocol/item.h"
#include "proxy/topology.h"

/*
 * Keys that stay would be listed again after they were copied, so they are dealt with in shares:
 * those whose hash, of 32 bits, is in this range. Those before it are done. Start from zero.
 */
struct share {
    uint64_t start;
    uint64_t width;
};

/* Start from zero with the first two fields set; the caller frees `records`. */
struct listing {
    struct share share;
    bool walks_lru; /* for a server that cannot walk its hash table; this misses items in use */
    uint64_t staying_length; /* that the records of all shares from this one on would have */
    bool share_must_wait;    /* for a new replica that is down */
    bool share_is_cut_short;
    char *records; /* of as many as fit in its limit; the rest wait for the next listing */
    size_t length;
    size_t capacity;
    size_t lane; /* and `offset`: where listing_next() is */
    size_t offset;
    uint64_t lines; /* that the server sent */
    uint64_t given; /* by listing_next() */
    uint64_t keys;  /* all that were found, recorded or not */
    uint64_t bytes;
    uint64_t stuck; /* of those, the ones that must wait for a replica that is down */
};

enum listing_status {
    LISTING_COMPLETE,
    LISTING_BUSY, /* the server is crawling for somebody else */
    LISTING_FORBIDDEN,
    LISTING_NO_HASH_WALK, /* try again with `walks_lru` */
    LISTING_FAILED,
};

/* `server` is an index into the topology's. `lease` is kept alive meanwhile. */
enum listing_status listing_read(struct listing *listing, const struct topology *topology,
                                 size_t server, struct lease *lease, struct problem *problem);

/* Gives each recorded key once, and then false. */
bool listing_next(struct listing *listing, struct dumped_item *item);

/* The share for the next listing; `is_moved` says whether every recorded key was. */
struct share listing_next_share(const struct listing *listing, bool is_moved);
