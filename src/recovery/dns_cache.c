#include "recovery/dns_cache.h"

#include <stdlib.h>

#include "base/clock.h"
#include "base/memory.h"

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
    lookup_cancel(dns->lookup);
    free(dns->endpoints);
}

static void on_resolved(void *context, const struct resolution *result)
{
    struct dns_cache *dns = context;
    dns->lookup = NULL;
    dns->resolved_at = clock_milliseconds();
    if (result->count > 0) {
        dns->endpoints = memory_resize(dns->endpoints, result->count, sizeof(struct endpoint));
        memcpy(dns->endpoints, result->endpoints, result->count * sizeof(struct endpoint));
        dns->count = result->count;
    }
    dns->resolved(dns, result->count > 0 ? NULL : result->problem.text);
}

void dns_cache_refresh(struct dns_cache *dns, struct loop *loop, uint64_t spacing)
{
    bool is_due = dns->resolved_at == 0 || clock_milliseconds() - dns->resolved_at >= spacing;
    if (dns->lookup == NULL && is_due && (dns->address->kind == ADDRESS_NAME || dns->count == 0))
        dns->lookup = lookup_start(loop, dns->address, on_resolved, dns);
}

bool dns_cache_has(const struct dns_cache *dns, const struct endpoint *endpoint)
{
    for (size_t index = 0; index < dns->count; index++) {
        if (endpoint_equal(&dns->endpoints[index], endpoint))
            return true;
    }
    return false;
}
