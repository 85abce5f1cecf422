/* The functions that turn a key into a number. The same on every CPU. */
#pragma once

#include <stdint.h>

#include "base/slice.h"

enum hash_kind {
    HASH_XXH3,
    HASH_COUNT,
};

struct hash_function {
    const char *name;
    unsigned bits;
    uint64_t (*compute)(struct slice bytes);
};

extern const struct hash_function hash_functions[HASH_COUNT];

uint64_t hash_xxh3(struct slice bytes);
