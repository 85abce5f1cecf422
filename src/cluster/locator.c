#include "cluster/locator.h"

#include <stdlib.h>

#include "base/clock.h"
#include "base/memory.h"

void locator_init(struct locator *locator, const struct address *address,
                  void (*resolved)(struct locator *locator, const char *failure))
{
    struct problem ignored;
    *locator = (struct locator){.address = address, .resolved = resolved};
    if (address->kind != ADDRESS_NAME)
        locator->count = address_resolve(address, &locator->endpoints, &ignored);
}

void locator_destroy(struct locator *locator)
{
    lookup_cancel(locator->lookup);
    free(locator->endpoints);
}

static void on_resolved(void *context, const struct resolution *result)
{
    struct locator *locator = context;
    locator->lookup = NULL;
    locator->resolved_at = clock_milliseconds();
    if (result->count > 0) {
        locator->endpoints =
            memory_resize(locator->endpoints, result->count, sizeof(struct endpoint));
        memcpy(locator->endpoints, result->endpoints, result->count * sizeof(struct endpoint));
        locator->count = result->count;
    }
    locator->resolved(locator, result->count > 0 ? NULL : result->problem.text);
}

void locator_refresh(struct locator *locator, struct loop *loop, uint64_t spacing)
{
    bool is_due =
        locator->resolved_at == 0 || clock_milliseconds() - locator->resolved_at >= spacing;
    if (locator->lookup == NULL && is_due &&
        (locator->address->kind == ADDRESS_NAME || locator->count == 0))
        locator->lookup = lookup_start(loop, locator->address, on_resolved, locator);
}

bool locator_has(const struct locator *locator, const struct endpoint *endpoint)
{
    for (size_t index = 0; index < locator->count; index++) {
        if (endpoint_equal(&locator->endpoints[index], endpoint))
            return true;
    }
    return false;
}
