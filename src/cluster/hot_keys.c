#include "cluster/hot_keys.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <xxhash.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/printable.h"

#define SAMPLES_PER_PERIOD 1024
#define LONGEST_INTERVAL 1024
#define HALF_LIFE_SECONDS 5.0
#define FORGOTTEN_BELOW 0.25F
/* A sample stands for many requests, so one alone proves little. */
#define FEWEST_SAMPLES 3
#define HEAT_SECONDS 3

uint64_t hot_keys_hash(struct slice key, uint64_t seed)
{
    return XXH3_64bits_withSeed(key.data, key.length, seed);
}

uint32_t hot_keys_random(struct hot_keys *keys)
{
    keys->random = keys->random * 6364136223846793005U + 1442695040888963407U;
    return (uint32_t)(keys->random >> 33);
}

void hot_keys_init(struct hot_keys *keys, uint64_t seed, uint64_t now)
{
    keys->countdown = keys->interval = 1;
    keys->seed = keys->random = seed;
    keys->period_began = keys->second_began = now;
}

static uint32_t mark_of(uint64_t hash)
{
    return (uint32_t)(hash >> 32) | 1;
}

/* A key without a slot lowers the least weight in its set, and takes that slot at zero. */
static struct hot_slot *find_or_claim(struct hot_keys *keys, struct slice key)
{
    uint64_t hash = hot_keys_hash(key, keys->seed);
    struct hot_slot *set = keys->slots[hash % HOT_KEY_SETS], *lightest = set;
    ARRAY_EACH (slot, set, HOT_KEY_WAYS) {
        if (slot->mark == mark_of(hash))
            return slot;
        lightest = slot->weight < lightest->weight ? slot : lightest;
    }
    lightest->weight -= (float)keys->interval;
    if (lightest->weight > 0)
        return NULL;
    *lightest = (struct hot_slot){mark_of(hash), .length = (uint8_t)key.length};
    slice_put(keys->keys[hash % HOT_KEY_SETS][lightest - set], key);
    return lightest;
}

void hot_keys_sample(struct hot_keys *keys, struct slice key)
{
    struct hot_slot *slot = find_or_claim(keys, key);
    if (slot != NULL) {
        slot->weight += (float)keys->interval;
        slot->recent += keys->interval;
        slot->samples += slot->samples < FEWEST_SAMPLES;
        if (slot->recent >= keys->threshold && slot->samples == FEWEST_SAMPLES)
            slot->heat = HEAT_SECONDS;
    }
    if (++keys->samples % SAMPLES_PER_PERIOD == 0 && keys->interval < LONGEST_INTERVAL)
        keys->interval *= 2;
    /* The interval is random, because a regular pattern of requests could hide a key. */
    keys->countdown = 1 + hot_keys_random(keys) % (2 * keys->interval - 1);
}

bool hot_keys_is_hot(const struct hot_keys *keys, uint64_t hash)
{
    const struct hot_slot *set = keys->slots[hash % HOT_KEY_SETS];
    ARRAY_EACH (slot, set, HOT_KEY_WAYS) {
        if (slot->mark == mark_of(hash))
            return slot->heat > 0;
    }
    return false;
}

/* The keys are borrowed while they are ranked, so that each is copied only once. */
struct ranking {
    size_t count;
    struct ranked_key {
        double rate;
        struct slice key;
    } items[HOT_KEYS_KEPT];
};

static void rank(struct ranking *ranking, struct slice key, double rate)
{
    size_t place = ranking->count;
    while (place > 0 && ranking->items[place - 1].rate < rate)
        place--;
    if (place == HOT_KEYS_KEPT)
        return;
    ranking->count += ranking->count < HOT_KEYS_KEPT;
    memmove(&ranking->items[place + 1], &ranking->items[place],
            (ranking->count - 1 - place) * sizeof *ranking->items);
    ranking->items[place] = (struct ranked_key){rate, key};
}

static void list_ranking(struct hot_list *list, const struct ranking *ranking)
{
    list->count = ranking->count;
    for (size_t index = 0; index < ranking->count; index++) {
        list->keys[index].rate = ranking->items[index].rate;
        list->keys[index].length = ranking->items[index].key.length;
        slice_put(list->keys[index].bytes, ranking->items[index].key);
    }
}

static void fade(struct hot_slot *slot, float factor, bool ends_second)
{
    slot->weight *= factor;
    if (ends_second) {
        slot->recent = slot->samples = 0;
        slot->heat -= slot->heat > 0;
    }
    if (slot->weight < FORGOTTEN_BELOW)
        *slot = (struct hot_slot){0};
}

static void adapt_interval(struct hot_keys *keys)
{
    /* With few samples, what the interval should be is known at once. */
    for (uint32_t samples = keys->samples; samples < SAMPLES_PER_PERIOD / 4 && keys->interval > 1;
         samples *= 2)
        keys->interval /= 2;
    if (keys->countdown >= 2 * keys->interval)
        keys->countdown = keys->interval;
    keys->samples = 0;
}

void hot_keys_publish(struct hot_keys *keys, struct hot_report *report, uint64_t now)
{
    double elapsed = (double)(now - keys->period_began) / SECOND_MS;
    double factor = exp2(-elapsed / HALF_LIFE_SECONDS);
    bool ends_second = now - keys->second_began >= SECOND_MS;
    keys->period_began = now;
    keys->second_began = ends_second ? now : keys->second_began;
    keys->span = (keys->span + elapsed) * factor;
    if (2000 * elapsed >= HOT_KEYS_PERIOD_MS)
        adapt_interval(keys);

    uint64_t hot_count = 0;
    struct ranking ranking = {0};
    for (size_t set = 0; set < HOT_KEY_SETS; set++) {
        for (size_t way = 0; way < HOT_KEY_WAYS; way++) {
            struct hot_slot *slot = &keys->slots[set][way];
            if (slot->mark == 0)
                continue;
            rank(&ranking, (struct slice){keys->keys[set][way], slot->length},
                 slot->weight * factor / fmax(keys->span, 0.001));
            fade(slot, (float)factor, ends_second);
            hot_count += slot->heat > 0;
        }
    }
    pthread_mutex_lock(&report->mutex);
    list_ranking(&report->list, &ranking);
    pthread_mutex_unlock(&report->mutex);
    report->hot_count = hot_count;
}

static int compare_keys(const void *left, const void *right)
{
    const struct hot_key *ours = left, *theirs = right;
    return ours->length != theirs->length ? (int)ours->length - (int)theirs->length
                                          : memcmp(ours->bytes, theirs->bytes, ours->length);
}

void hot_keys_merge(struct hot_list *list, struct hot_report *reports, size_t count)
{
    struct hot_key *all = memory_zeroed(count * HOT_KEYS_KEPT, sizeof *all), *end = all;
    ARRAY_EACH (report, reports, count) {
        pthread_mutex_lock(&report->mutex);
        end = mempcpy(end, report->list.keys, report->list.count * sizeof *all);
        pthread_mutex_unlock(&report->mutex);
    }
    qsort(all, (size_t)(end - all), sizeof *all, compare_keys);
    struct ranking ranking = {0};
    for (struct hot_key *key = all; key < end; key++) {
        if (key + 1 < end && compare_keys(key, key + 1) == 0)
            key[1].rate += key->rate;
        else
            rank(&ranking, hot_key_bytes(key), key->rate);
    }
    list_ranking(list, &ranking);
    free(all);
}

static struct hot_key_text escape(struct slice key, size_t longest_character)
{
    struct hot_key_text result;
    char *out = result.text;
    while (key.length > 0) {
        size_t length = printable_length(key);
        bool is_kept = length > 0 && length <= longest_character && !strchr(" %", key.data[0]);
        if (is_kept)
            out = slice_put(out, (struct slice){key.data, length});
        else
            out += snprintf(out, sizeof "%00", "%%%02X", (unsigned char)key.data[0]);
        key = slice_after(key, is_kept ? length : 1);
    }
    *out = '\0';
    return result;
}

struct hot_key_text hot_key_text(struct slice key)
{
    return escape(key, 1);
}

struct hot_key_text hot_key_display(struct slice key)
{
    return escape(key, SIZE_MAX);
}
