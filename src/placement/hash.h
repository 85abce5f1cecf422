/*
 * These functions turn bytes into a number, with the same result on every CPU. Placement hashes
 * keys with them, and other modules hash fingerprints and table keys. Any thread may use them.
 */
#pragma once

#include <stdint.h>

#include "base/slice.h"

enum hash_kind {
    HASH_XXH3,
    HASH_MURMUR3,
    HASH_MURMUR,
    HASH_MD5,
    HASH_SHA1,
    HASH_FNV1A_64,
    HASH_CRC32,
    HASH_CRC32A,
    HASH_ONE_AT_A_TIME,
    HASH_SIPHASH,
    HASH_CRC16,
    HASH_FNV1_64,
    HASH_FNV1_32,
    HASH_FNV1A_32,
    HASH_HSIEH,
    HASH_JENKINS,
    HASH_MURMUR64A,
    HASH_COUNT,
};

struct hash_secret {
    unsigned char bytes[16];
};

struct hash_function {
    const char *name;
    unsigned bits;
    uint64_t (*compute)(struct slice bytes, const struct hash_secret *secret);
};

/* Only siphash looks at the secret; for the other functions it may be NULL. */
extern const struct hash_function hash_functions[HASH_COUNT];

static inline uint64_t hash_of(enum hash_kind kind, struct slice bytes)
{
    return hash_functions[kind].compute(bytes, NULL);
}

/* Writes the MD5 digest as four little-endian words. */
void hash_md5_words(struct slice bytes, uint32_t words[4]);

/* This is the finaliser of SplitMix64: a bijection in which every bit affects every other. */
static inline uint64_t hash_mix(uint64_t value)
{
    value = (value ^ value >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    value = (value ^ value >> 27) * UINT64_C(0x94d049bb133111eb);
    return value ^ value >> 31;
}
