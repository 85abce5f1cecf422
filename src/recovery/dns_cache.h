/*
 * The addresses at which one server may be reached. A failed lookup keeps the last good ones. Each
 * monitor owns one, and uses it on the control thread. Lookups run getaddrinfo as a job, because
 * libevent's resolver truncates large answers and ignores nsswitch.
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
