/*
 * This intrusive hash table of a fixed size holds per-key state for one worker, on its thread. It
 * owns nothing, and a zeroed one is empty. The caller hashes the keys, with a secret seed.
 */
#pragma once

#include <stdint.h>

#include "base/slice.h"

#define TABLE_BUCKETS 4096

struct table_entry {
    struct table_entry *next;
    struct slice key;
    uint64_t hash;
};

struct table {
    size_t count;
    struct table_entry *buckets[TABLE_BUCKETS];
};

/* Returns NULL if no entry has that key. */
static inline struct table_entry *table_find(const struct table *table, struct slice key,
                                             uint64_t hash)
{
    struct table_entry *entry = table->buckets[hash % TABLE_BUCKETS];
    while (entry != NULL && (entry->hash != hash || !slice_equal(entry->key, key)))
        entry = entry->next;
    return entry;
}

static inline void table_add(struct table *table, struct table_entry *entry)
{
    entry->next = table->buckets[entry->hash % TABLE_BUCKETS];
    table->buckets[entry->hash % TABLE_BUCKETS] = entry;
    table->count++;
}

/* `entry` must be in the table. */
static inline void table_remove(struct table *table, struct table_entry *entry)
{
    struct table_entry **slot = &table->buckets[entry->hash % TABLE_BUCKETS];
    while (*slot != entry)
        slot = &(*slot)->next;
    *slot = entry->next;
    table->count--;
}
