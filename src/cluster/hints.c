#include "cluster/hints.h"

#include <stdlib.h>
#include <time.h>
#include <xxhash.h>

#include "base/log.h"
#include "base/memory.h"
#include "protocol/command.h"

/* A record is the stand-in's id, the key's length in one byte, and the key. */
#define RECORD_HEADER (sizeof(uint32_t) + 1)

void hint_budget_init(struct hint_budget *budget)
{
    *budget = (struct hint_budget){0};
    pthread_mutex_init(&budget->mutex, NULL);
    list_init(&budget->members);
}

void hint_budget_configure(struct hint_budget *budget, size_t limit, bool forgets)
{
    pthread_mutex_lock(&budget->mutex);
    budget->limit = limit;
    budget->forgets = forgets;
    pthread_mutex_unlock(&budget->mutex);
}

uint64_t hint_budget_overflows(struct hint_budget *budget)
{
    pthread_mutex_lock(&budget->mutex);
    uint64_t overflows = budget->overflows;
    pthread_mutex_unlock(&budget->mutex);
    return overflows;
}

void hints_init(struct hints *hints, struct hint_budget *budget, const char *kind, const char *name)
{
    *hints = (struct hints){.budget = budget, .kind = kind, .name = name};
    pthread_mutex_lock(&budget->mutex);
    list_append(&budget->members, &hints->node);
    pthread_mutex_unlock(&budget->mutex);
}

void hints_set_expendable(struct hints *hints, bool is_expendable)
{
    pthread_mutex_lock(&hints->budget->mutex);
    hints->is_expendable = is_expendable;
    pthread_mutex_unlock(&hints->budget->mutex);
}

static void drop_slots(struct hints *hints)
{
    free(hints->slots);
    hints->slots = NULL;
    hints->slot_count = 0;
}

static void drop_records(struct hints *hints)
{
    struct hint_batch *batch = &hints->batch;
    hints->budget->count -= batch->count;
    free(batch->records);
    *batch = (struct hint_batch){.purge_cause = batch->purge_cause,
                                 .flush_now = batch->flush_now,
                                 .flush_at = batch->flush_at};
    drop_slots(hints);
}

void hints_destroy(struct hints *hints)
{
    pthread_mutex_lock(&hints->budget->mutex);
    drop_records(hints);
    hints->budget->count -= hints->taken;
    free(hints->marked);
    list_remove(&hints->node);
    pthread_mutex_unlock(&hints->budget->mutex);
}

struct hint hint_batch_read(const struct hint_batch *batch, size_t *offset)
{
    const char *record = batch->records + *offset;
    struct hint hint = {.key = {record + RECORD_HEADER, (unsigned char)record[sizeof(uint32_t)]}};
    memcpy(&hint.stand_in, record, sizeof hint.stand_in);
    *offset += RECORD_HEADER + hint.key.length;
    return hint;
}

/* The slot that holds `hint`, or the empty one where it belongs. */
static uint32_t *find_slot(struct hints *hints, struct hint hint)
{
    /* Seeded by an address, so that nobody can prepare keys that collide. */
    size_t index = XXH3_64bits_withSeed(hint.key.data, hint.key.length, (uintptr_t)hints->slots);
    for (;; index++) {
        uint32_t *slot = &hints->slots[index & (hints->slot_count - 1)];
        if (*slot == 0)
            return slot;
        size_t offset = *slot - 1;
        struct hint known = hint_batch_read(&hints->batch, &offset);
        if (known.stand_in == hint.stand_in && slice_equal(known.key, hint.key))
            return slot;
    }
}

static void grow_slots(struct hints *hints)
{
    hints->slot_count = hints->slot_count > 0 ? 4 * hints->slot_count : 64;
    free(hints->slots);
    hints->slots = memory_zeroed(hints->slot_count, sizeof *hints->slots);
    for (size_t offset = 0; offset < hints->batch.length;) {
        uint32_t mark = (uint32_t)offset + 1;
        *find_slot(hints, hint_batch_read(&hints->batch, &offset)) = mark;
    }
}

static void append_record(struct hints *hints, struct hint hint)
{
    struct hint_batch *batch = &hints->batch;
    if (batch->capacity - batch->length < RECORD_HEADER + hint.key.length) {
        batch->capacity = 2 * batch->capacity + 4 * KIB;
        batch->records = memory_resize(batch->records, batch->capacity, 1);
    }
    char *record = batch->records + batch->length;
    memcpy(record, &hint.stand_in, sizeof hint.stand_in);
    record[sizeof(uint32_t)] = (char)hint.key.length;
    batch->length = (size_t)(slice_put(record + RECORD_HEADER, hint.key) - batch->records);
    batch->count++;
    hints->budget->count++;
}

/* After a mirror's, those of the server with the most go, which is usually gone for good. */
static struct hints *choose_loser(struct hints *hints)
{
    LIST_EACH (node, &hints->budget->members) {
        struct hints *other = CONTAINER_OF(node, struct hints, node);
        if (other->is_expendable == hints->is_expendable
                ? other->batch.count > hints->batch.count
                : other->is_expendable && other->batch.count > 0)
            hints = other;
    }
    return hints;
}

/* Returns whether that has made room for a hint of `wanting`. */
static bool overflow(struct hints *wanting)
{
    struct hint_budget *budget = wanting->budget;
    struct hints *loser = choose_loser(wanting);
    bool spares_all = budget->forgets && loser->is_expendable == wanting->is_expendable;
    loser = spares_all ? wanting : loser;
    budget->overflows++;
    if (!spares_all)
        drop_records(loser);
    if (budget->forgets) {
        log_limited(LOG_WARNING,
                    "hint overflow: max_hints (%zu) is reached and hint_overflow = forget, so "
                    "%s %s may serve old values when it returns",
                    budget->limit, loser->kind, loser->name);
        return loser != wanting;
    }
    loser->batch.overflowed = true;
    loser->batch.purge_cause = "its hints overflowed";
    log_limited(LOG_WARNING,
                "hint overflow: max_hints (%zu) is reached, so %s %s will be flushed when it "
                "returns",
                budget->limit, loser->kind, loser->name);
    return loser != wanting;
}

static void add_locked(struct hints *hints, struct hint hint)
{
    struct hint_budget *budget = hints->budget;
    if (hints->batch.overflowed)
        return;
    if (4 * hints->batch.count >= 3 * hints->slot_count)
        grow_slots(hints);
    uint32_t *slot = find_slot(hints, hint);
    if (*slot != 0)
        return;
    if (budget->count >= budget->limit && !overflow(hints))
        return;
    *slot = (uint32_t)hints->batch.length + 1;
    append_record(hints, hint);
}

void hints_add(struct hints *hints, struct hint hint)
{
    pthread_mutex_lock(&hints->budget->mutex);
    add_locked(hints, hint);
    pthread_mutex_unlock(&hints->budget->mutex);
}

void hints_add_flush(struct hints *hints, int32_t delay)
{
    int64_t now = time(NULL);
    int64_t remaining = lifetime_remaining(delay, now);
    struct hint_batch *batch = &hints->batch;
    pthread_mutex_lock(&hints->budget->mutex);
    /* memcached has one deadline, which each flush_all replaces unless it has passed. */
    batch->flush_now |= remaining <= 0 || (batch->flush_at != 0 && batch->flush_at <= now);
    batch->flush_at = remaining > 0 ? now + remaining : 0;
    pthread_mutex_unlock(&hints->budget->mutex);
}

void hints_add_purge(struct hints *hints, const char *cause)
{
    pthread_mutex_lock(&hints->budget->mutex);
    hints->batch.purge_cause = cause;
    pthread_mutex_unlock(&hints->budget->mutex);
}

void hints_note_mark(struct hints *hints, uint32_t stand_in)
{
    pthread_mutex_lock(&hints->budget->mutex);
    size_t index = 0;
    while (index < hints->marked_count && hints->marked[index] != stand_in)
        index++;
    if (index == hints->marked_count) {
        hints->marked = memory_resize(hints->marked, ++hints->marked_count, sizeof stand_in);
        hints->marked[index] = stand_in;
    }
    pthread_mutex_unlock(&hints->budget->mutex);
}

uint32_t hints_take_mark(struct hints *hints)
{
    pthread_mutex_lock(&hints->budget->mutex);
    uint32_t stand_in =
        hints->marked_count > 0 ? hints->marked[--hints->marked_count] : NO_STAND_IN;
    pthread_mutex_unlock(&hints->budget->mutex);
    return stand_in;
}

size_t hints_count(struct hints *hints)
{
    pthread_mutex_lock(&hints->budget->mutex);
    size_t count = hints->batch.count + hints->taken;
    pthread_mutex_unlock(&hints->budget->mutex);
    return count;
}

bool hints_are_empty(struct hints *hints)
{
    pthread_mutex_lock(&hints->budget->mutex);
    bool empty = hint_batch_is_empty(&hints->batch);
    pthread_mutex_unlock(&hints->budget->mutex);
    return empty;
}

struct hint_batch hints_take(struct hints *hints)
{
    pthread_mutex_lock(&hints->budget->mutex);
    struct hint_batch batch = hints->batch;
    hints->batch = (struct hint_batch){0};
    hints->taken += batch.count;
    drop_slots(hints);
    pthread_mutex_unlock(&hints->budget->mutex);
    return batch;
}

void hints_repaired(struct hints *hints, struct hint_batch *batch, size_t offset, size_t count)
{
    batch->done = offset;
    batch->count -= count;
    pthread_mutex_lock(&hints->budget->mutex);
    hints->taken -= count;
    hints->budget->count -= count;
    pthread_mutex_unlock(&hints->budget->mutex);
}
