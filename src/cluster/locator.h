/* The addresses at which one server may be reached. A failed lookup keeps the last good ones. */
#pragma once

#include "net/resolver.h"

struct locator {
    const struct address *address; /* borrowed */
    struct endpoint *endpoints;
    size_t count;
    struct lookup *lookup;
    uint64_t resolved_at;
    /* After each lookup; `failure` is NULL if it found something. */
    void (*resolved)(struct locator *locator, const char *failure);
};

/* A numeric address is known at once. */
void locator_init(struct locator *locator, const struct address *address,
                  void (*resolved)(struct locator *locator, const char *failure));
void locator_destroy(struct locator *locator);

/* Looks a name up again, unless that is under way or was done within `spacing` milliseconds. */
void locator_refresh(struct locator *locator, struct loop *loop, uint64_t spacing);

bool locator_has(const struct locator *locator, const struct endpoint *endpoint);
