/*
 * Hinted handoff: the record of what a server missed while it was down, which is the keys that were
 * written elsewhere and any flush_all. Each server owns its hints. Workers add them, and the
 * control thread takes them for the repair. A mirror that falls behind has hints of its own
 * (mirror/link.h). One mutex guards all hints, and no healthy pool takes it.
 */
#pragma once

#include <pthread.h>
#include <stdint.h>

#include "base/list.h"
#include "base/slice.h"

#define NO_STAND_IN 0

/* The limit that all servers' hints share: max_hints. */
struct hint_budget {
    pthread_mutex_t mutex;
    struct list members; /* The hints of each server. */
    size_t count;
    size_t limit;
    bool forgets; /* Past the limit, new hints are dropped and no flush is planned. */
    uint64_t overflows;
};

struct hint {
    struct slice key;
    uint32_t stand_in; /* The id of the server that took the write, or NO_STAND_IN. */
};

struct hint_batch {
    char *records;
    size_t length;
    size_t capacity;
    size_t done;  /* The length of the records that have been repaired. */
    size_t count; /* The number of records that have not. */
    bool overflowed;
    const char *purge_cause; /* Why all the server's items must go, or NULL. */
    bool flush_now;
    int64_t flush_at; /* The Unix time of a delayed flush_all, or 0. */
};

struct hints {
    struct list node;
    struct hint_budget *budget;
    const char *kind; /* The log names its owner by these two, as in "server" and an address. */
    const char *name;
    bool is_expendable;
    struct hint_batch batch;
    size_t taken;    /* Records that the control thread has taken and not yet repaired. */
    uint32_t *slots; /* A hash table of 1 + the offset of each record. */
    size_t slot_count;
    uint32_t
        *marked; /* The ids of the stand-ins on which this proxy has used a mark of the outage. */
    size_t marked_count;
};

void hint_budget_init(struct hint_budget *budget);
void hint_budget_configure(struct hint_budget *budget, size_t limit, bool forgets);
uint64_t hint_budget_overflows(struct hint_budget *budget);

/* The other arguments must outlive `hints`. */
void hints_init(struct hints *hints, struct hint_budget *budget, const char *kind,
                const char *name);
void hints_destroy(struct hints *hints);

/* Those of a mirror are given up before any that clients' reads depend on. */
void hints_set_expendable(struct hints *hints, bool is_expendable);

void hints_add(struct hints *hints, struct hint hint);
void hints_add_flush(struct hints *hints, int32_t delay);

/* Has every item removed, also where flush_all is refused or inexact. `cause` is a constant. */
void hints_add_purge(struct hints *hints, const char *cause);

/* Without a fleet, the marks of an outage are deleted as it ends. The second returns NO_STAND_IN
 * once each stand-in has been taken. */
void hints_note_mark(struct hints *hints, uint32_t stand_in);
uint32_t hints_take_mark(struct hints *hints);

/* Returns the number of keys that are not yet repaired, whether taken or not. */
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
    return batch->count == 0 && batch->purge_cause == NULL && !batch->flush_now &&
           batch->flush_at == 0;
}
