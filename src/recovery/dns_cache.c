#include "recovery/dns_cache.h"

#include <stdlib.h>

#include "base/memory.h"

struct lookup {
    struct job job;
    struct dns_cache *dns;
    struct address address; /* A copy, since the job's thread may outlive the cache. */
    struct endpoint *endpoints;
    size_t count;
    struct problem problem;
};

void dns_cache_init(struct dns_cache *dns, const struct address *address,
                    void (*resolved)(struct dns_cache *dns, const char *failure))
{
    struct problem ignored;
    *dns = (struct dns_cache){.address = address, .resolved = resolved};
    if (address->kind != ADDRESS_NAME)
        dns->count = address_resolve(address, &dns->endpoints, &ignored);
}

void dns_cache_destroy(struct dns_cache *dns)
{
    if (dns->lookup != NULL)
        job_cancel(&dns->lookup->job);
    free(dns->endpoints);
}

static void resolve(struct job *job)
{
    struct lookup *lookup = CONTAINER_OF(job, struct lookup, job);
    lookup->count = address_resolve(&lookup->address, &lookup->endpoints, &lookup->problem);
}

static void finish(struct job *job)
{
    struct lookup *lookup = CONTAINER_OF(job, struct lookup, job);
    struct dns_cache *dns = lookup->dns;
    dns->lookup = NULL;
    dns->resolved_at = clock_milliseconds();
    dns->confirmed_at = lookup->count > 0 ? dns->resolved_at : 0;
    if (lookup->count > 0) {
        dns->count = dns_cache_is_given(dns) + lookup->count;
        dns->endpoints = memory_resize(dns->endpoints, dns->count, sizeof *dns->endpoints);
        memcpy(dns->endpoints + dns_cache_is_given(dns), lookup->endpoints,
               lookup->count * sizeof *dns->endpoints);
    }
    dns->resolved(dns, lookup->count > 0 ? NULL : lookup->problem.text);
}

static void release(struct job *job)
{
    free(CONTAINER_OF(job, struct lookup, job)->endpoints);
    free(CONTAINER_OF(job, struct lookup, job));
}

void dns_cache_refresh(struct dns_cache *dns, struct loop *loop, uint64_t spacing)
{
    bool is_due = dns->resolved_at == 0 || clock_milliseconds() - dns->resolved_at >= spacing;
    if (dns->lookup != NULL || !is_due || (dns->address->kind != ADDRESS_NAME && dns->count > 0))
        return;
    dns->lookup = memory_zeroed(1, sizeof *dns->lookup);
    *dns->lookup = (struct lookup){{resolve, finish, release}, dns, *dns->address};
    job_start(&dns->lookup->job, loop);
}

bool dns_cache_has(const struct dns_cache *dns, const struct endpoint *endpoint)
{
    ARRAY_EACH (known, dns->endpoints, dns->count) {
        if (endpoint_equal(known, endpoint))
            return true;
    }
    return false;
}

uint64_t dns_cache_confirmed_at(const struct dns_cache *dns, const struct endpoint *endpoint)
{
    uint64_t time = 0;
    for (size_t index = 0; index < dns->count; index++) {
        if (endpoint_equal(&dns->endpoints[index], endpoint))
            time = MAX(time,
                       index == 0 && dns_cache_is_given(dns) ? dns->given_at : dns->confirmed_at);
    }
    return time;
}

bool dns_cache_give(struct dns_cache *dns, const struct endpoint *given, uint64_t time)
{
    bool was_given = dns_cache_is_given(dns);
    if (dns->address->kind != ADDRESS_NAME)
        return false;
    dns->given_at = given != NULL && given->length > 0 ? time : 0;
    if (!dns_cache_is_given(dns)) {
        dns->confirmed_at = was_given ? 0 : dns->confirmed_at;
        return false;
    }
    if (was_given && endpoint_equal(dns->endpoints, given))
        return false;
    dns->endpoints = memory_resize(dns->endpoints, 1, sizeof *given);
    dns->endpoints[0] = *given;
    dns->count = 1;
    return true;
}
