#include "placement/hash.h"

#include <xxhash.h>

uint64_t hash_xxh3(struct slice bytes)
{
    return XXH3_64bits(bytes.data, bytes.length);
}

const struct hash_function hash_functions[] = {
    [HASH_XXH3] = {"xxh3", 64, hash_xxh3},
};
