/*
 * What a server missed while it was down: the keys written past it, and flush_all. Workers add
 * hints and the control thread takes them. One lock guards all of them; only failover takes it.
 */
#pragma once

#include <pthread.h>
#include <stdint.h>

#include "base/list.h"
#include "base/slice.h"

#define NO_STAND_IN 0

/* The budget that every server's hints share. */
struct ledger {
    pthread_mutex_t mutex;
    struct list accounts;
    size_t count;
    size_t limit;
    bool forgets; /* past the limit, drop new hints instead of planning a flush */
    uint64_t overflows;
};

struct hint {
    struct slice key;
    uint32_t stand_in; /* the id of the server that took the write, or NO_STAND_IN */
};

struct hint_batch {
    char *records;
    size_t length;
    size_t capacity;
    size_t done;  /* bytes of records that are repaired */
    size_t count; /* records that are not */
    bool overflowed;
    bool flush_now;
    int64_t flush_at; /* the Unix time of a delayed flush_all, or 0 */
};

struct hints {
    struct list node;
    struct ledger *ledger;
    const char *name;
    struct hint_batch batch;
    size_t taken;    /* records in the control thread's hands */
    uint32_t *slots; /* 1 + the offset of each record, by hash */
    size_t slot_count;
};

void ledger_init(struct ledger *ledger);
void ledger_configure(struct ledger *ledger, size_t limit, bool forgets);
uint64_t ledger_overflows(struct ledger *ledger);

/* `ledger` and `name` must outlive `hints`. */
void hints_init(struct hints *hints, struct ledger *ledger, const char *name);
void hints_destroy(struct hints *hints);

void hints_add(struct hints *hints, struct hint hint);
void hints_add_flush(struct hints *hints, int32_t delay);

/* Keys not yet repaired, whether taken or not. */
size_t hints_count(struct hints *hints);

/* Whether hints_take() would return nothing. */
bool hints_are_empty(struct hints *hints);

/* Moves everything recorded so far to the caller, who frees its `records`. */
struct hint_batch hints_take(struct hints *hints);

/* Reads the record at `*offset` of a taken batch, and moves `*offset` to the next. */
struct hint hint_batch_read(const struct hint_batch *batch, size_t *offset);

/* Notes that the `count` records before `offset` are repaired, and returns their budget. */
void hints_repaired(struct hints *hints, struct hint_batch *batch, size_t offset, size_t count);

static inline bool hint_batch_is_empty(const struct hint_batch *batch)
{
    return batch->count == 0 && !batch->overflowed && !batch->flush_now && batch->flush_at == 0;
}
