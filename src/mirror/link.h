/*
 * A worker's way from one pool to one of its mirrors. It sends requests at the end of the loop's
 * pass, in order, and bounds how many are under way. A key whose write finds no room is kept as a
 * hint, which mirror/mirrors.h turns into a delete later. Only the worker's thread uses a link.
 */
#pragma once

#include "base/table.h"
#include "routing/own_request.h"

#define LINK_MOST_REQUESTS 8192

struct link {
    struct list node;
    struct router *router;
    pool_scope source; /* The scopes of the two pools. */
    pool_scope mirror;
    struct mirror_counts *counts;
    struct table keys; /* mirror/updates.h owns the entries of this and of the next. */
    struct list rechecks;

    struct message_queue outbox;
    struct task send;
    size_t requests; /* Those that it has made and that have not ended. */
    size_t bytes;    /* The size of those, and of the entries of `keys`. */
    bool wants_flush;
    int32_t flush_delay;
    size_t flushes; /* The servers that have not answered its latest flush_all. */

    struct hints hints;
    struct hint_batch taken; /* The hints that are being turned into deletes. */
    bool has_hints;          /* `hints` may not be empty. */
    bool is_failing;         /* Its latest write has failed, so only `trials` hints are taken. */
    unsigned trials;
};

struct link *link_create(struct router *router, const struct pool_config *source,
                         const struct pool_config *mirror);

/* Call once the loop has run its last tasks. */
void link_free(struct link *link);

/* It is false once a reload has removed the mirror's pool. */
bool link_has_pool(const struct link *link);

/* Whether one more request, with a value of that size, is within the bounds. */
bool link_has_room(const struct link *link, size_t size);

/* Counts a new request toward the bounds, until link_release(). Returns it. */
struct own_request *link_admit(struct link *link, struct own_request *request);
void link_release(struct link *link, const struct own_request *request);

/* The request must have been admitted. */
void link_send(struct link *link, struct own_request *request, own_request_callback *done,
               void *context);

/* Has the mirror's servers flushed, as soon as no client's flush_all is under way. */
void link_flush(struct link *link, int32_t delay);

void link_add_hint(struct link *link, struct slice key);

/* Removes one hint. Returns false if none is due. `key` is good until the next call. */
bool link_take_hint(struct link *link, struct slice *key);

/* Counts the answer to a client's command, or to its copy, which took that many microseconds. */
void link_count(struct link *link, enum mirror_side side, const struct message *message,
                enum outcome outcome, const struct reply *reply, uint32_t duration);

/* Call for a copy that finds no room. */
void link_count_drop(struct link *link);

/* Corrects MIRROR_PENDING, which between these calls counts hints as they come but not as they go.
 */
void link_count_hints(struct link *link);
