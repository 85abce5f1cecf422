/*
 * The addresses at which one server may be reached. A failed lookup keeps the last good ones. Each
 * monitor owns one, and uses it on the control thread. Lookups run getaddrinfo as a job, because
 * only libc follows nsswitch. While discovery gives the server's address, that comes first.
 */
#pragma once

#include "net/address.h"
#include "net/job.h"

struct dns_cache {
    const struct address *address; /* Borrowed. */
    struct endpoint *endpoints;
    size_t count;
    struct lookup *lookup; /* The one that is running, or NULL. It frees itself. */
    uint64_t resolved_at;
    uint64_t given_at; /* When discovery last gave the first endpoint, or 0 if it no longer does. */
    uint64_t confirmed_at; /* When the last lookup gave the others, or 0 if that failed. */
    /* It is called after each lookup. `failure` is NULL if that found something. */
    void (*resolved)(struct dns_cache *dns, const char *failure);
};

/* A numeric address is known at once. */
void dns_cache_init(struct dns_cache *dns, const struct address *address,
                    void (*resolved)(struct dns_cache *dns, const char *failure));
void dns_cache_destroy(struct dns_cache *dns);

/* Looks a name up again, unless that is under way or was done within `spacing` milliseconds. */
void dns_cache_refresh(struct dns_cache *dns, struct loop *loop, uint64_t spacing);

bool dns_cache_has(const struct dns_cache *dns, const struct endpoint *endpoint);

/* Returns when the name was last seen to lead to `endpoint`, or 0 if that has been in doubt since.
 */
uint64_t dns_cache_confirmed_at(const struct dns_cache *dns, const struct endpoint *endpoint);

/* Takes what discovery said at that time, or NULL. Returns whether the endpoints have changed. */
bool dns_cache_give(struct dns_cache *dns, const struct endpoint *given, uint64_t time);

static inline bool dns_cache_is_given(const struct dns_cache *dns)
{
    return dns->given_at != 0;
}
