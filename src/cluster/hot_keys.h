/*
 * Finds the most requested keys, in fixed memory. Each worker samples its own requests into its own
 * table, and publishes the top of that table a few times a second in a report that any thread may
 * read. The busier a worker is, the sparser its samples, so that they cost the same each second.
 */
#pragma once

#include <pthread.h>

#include "protocol/token.h"

#define HOT_KEY_SETS 256
#define HOT_KEY_WAYS 4
#define HOT_KEYS_SHOWN 20
/* A key that is only lukewarm on each proxy may be the hottest of a fleet. */
#define HOT_KEYS_KEPT 128
#define HOT_KEYS_PERIOD_MS 250

struct hot_key {
    double rate; /* Requests a second. */
    size_t length;
    char bytes[KEY_MAX_LENGTH];
};

/* The hottest key comes first. */
struct hot_list {
    size_t count;
    struct hot_key keys[HOT_KEYS_KEPT];
};

/* What a worker shows to other threads. */
struct hot_report {
    pthread_mutex_t mutex;
    struct hot_list list;
    _Atomic uint64_t hot_count; /* The number of keys at or above hot_key_rate. */
};

struct hot_slot {
    uint32_t mark;   /* Part of the key's hash, or 0 if the slot is free. */
    float weight;    /* A count of requests that fades with time. */
    uint32_t recent; /* Requests in this second. */
    uint8_t samples; /* Samples in this second, up to a few. */
    uint8_t heat;    /* For how many more seconds the key counts as hot. */
    uint8_t length;
};

struct hot_keys {
    uint32_t countdown; /* Requests until the next sample. */
    uint32_t interval;  /* The mean number of requests between samples. */
    uint32_t samples;   /* Samples taken in this period. */
    uint32_t threshold; /* The requests a second that make a key hot. */
    uint64_t random;
    uint64_t seed;
    uint64_t period_began; /* In milliseconds. */
    uint64_t second_began;
    double span; /* The seconds that the weights cover; it fades with them. */
    struct hot_slot slots[HOT_KEY_SETS][HOT_KEY_WAYS];
    char keys[HOT_KEY_SETS][HOT_KEY_WAYS][KEY_MAX_LENGTH];
};

/* `keys` must be zeroed. `now` is in milliseconds, here and below. */
void hot_keys_init(struct hot_keys *keys, uint64_t seed, uint64_t now);

uint64_t hot_keys_hash(struct slice key, uint64_t seed);
void hot_keys_sample(struct hot_keys *keys, struct slice key);

static inline void hot_keys_count(struct hot_keys *keys, struct slice key)
{
    if (--keys->countdown == 0)
        hot_keys_sample(keys, key);
}

/* `hash` is the key's hot_keys_hash() under the table's seed. */
bool hot_keys_is_hot(const struct hot_keys *keys, uint64_t hash);

uint32_t hot_keys_random(struct hot_keys *keys);

/* Call every HOT_KEYS_PERIOD_MS or sooner. */
void hot_keys_publish(struct hot_keys *keys, struct hot_report *report, uint64_t now);

/* Adds up the workers' reports. Safe on any thread. */
void hot_keys_merge(struct hot_list *list, struct hot_report *reports, size_t count);

/* A key with its blanks, percent signs and bytes that are not printable ASCII as %XX. */
struct hot_key_text {
    char text[3 * KEY_MAX_LENGTH + 1];
};
struct hot_key_text hot_key_text(struct slice key);

/* The same for people, with printable UTF-8 left as it is. */
struct hot_key_text hot_key_display(struct slice key);

static inline struct slice hot_key_bytes(const struct hot_key *key)
{
    return (struct slice){key->bytes, key->length};
}
