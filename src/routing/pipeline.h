/*
 * A *request* is one key's part of a client's command, while the router has it. A multi-key get is
 * one request for each key, and flush_all one for each server. The client owns its requests and
 * keeps them in a *pipeline*, in order, on the worker's thread. Only request_enter() changes a
 * state.
 *
 *     IDLE --> SENT ----------------------------------------------------------> IDLE (answered)
 *       `----> (routing/slow_path.h) --> SENT, READING, IN_HOT_CACHE or IN_REPLICATOR ---^
 *                  ^     `--> BLOCKED or INSPECTING --.        | lost, declined or out of date
 *                  `---------------- DEFERRED <-------'--------'
 */
#pragma once

#include "replication/read_through.h"
#include "replication/refill.h"
#include "routing/hot_cache.h"
#include "routing/route.h"

/* When a whole pool is frozen, a request should not wait for each server in turn. */
#define MOST_TIMEOUTS 2

/* A worker's routing state. The worker owns it, and routing/router.h has its functions. */
struct router {
    struct thread_context *thread;
    struct backends *backends;
    struct replicator *replicator;
    struct refill refill;
    struct warming warming;
    struct hot_cache hot_cache;
    struct list waiting_reads; /* The slow paths of those that wait for an open write. */
    uint32_t slow_writes;      /* The writes that are on the slow path. */
};

enum request_state {
    REQUEST_IDLE,          /* The router does not have it. */
    REQUEST_SENT,          /* It is on a connection, whose reply will be its answer. */
    REQUEST_READING,       /* It is on a connection, and a miss may lead to another holder. */
    REQUEST_IN_HOT_CACHE,  /* It waits for the hot cache to fetch its item. */
    REQUEST_IN_REPLICATOR, /* It waits for a write batch, or is part of one. */
    REQUEST_BLOCKED,       /* It waits for an earlier request of its client. */
    REQUEST_INSPECTING,    /* It waits for a look at the item on its server. */
    REQUEST_DEFERRED,      /* A task will route it again. */
};

/* What only a request on the slow path needs. It is a block. */
struct slow_path {
    struct task resume;
    struct list waiting_node;
    struct request *request;
    struct holders *holders; /* A block with those that it is reading from, or NULL. */
    struct read_through read;
    uint32_t epoch;            /* The epoch in which `holders` were found. */
    uint32_t inspected_server; /* The id of the server whose item it has looked at, or 0. */
    uint32_t vetted_server;    /* The same, for a write that has had the item vetted in `epoch`. */
    uint64_t journal_deadline; /* It is 0 unless the request has had to wait for a journal. */
    struct vetting *vetting;   /* That of its read, until it is done. */
    /* That of this write, or of those that the proxy had taken before this read. */
    struct write_ticket ticket;
    bool is_outdated; /* The reply of the holder that was asked must not be shown. */
    bool skips_hot_cache;
};

/* What a request may have to do with one of the application's locks. See routing/order.h. */
enum lock_use {
    LOCK_USE_BY_NAME = 1 << 0,
    LOCK_USE_TAKES = 1 << 1,
    LOCK_USE_RELEASES = 1 << 2,
};

struct request {
    struct message message;
    struct pipeline *pipeline;
    struct request *next;
    struct failover *failover;   /* The pinned holders of a write that goes past some, or NULL. */
    struct slow_path *slow_path; /* NULL for most requests. */
    uint32_t sequence;
    uint32_t failed_server; /* The id of the last one that it was lost on, or 0. */
    uint8_t state;
    uint8_t timeouts;
    uint8_t lock_use;    /* A set of enum lock_use. */
    uint8_t rereads : 7; /* These two belong to routing/miss_waits.h. */
    bool has_waited : 1;
};

/* Start from zero, with the first three fields set. */
struct pipeline {
    struct router *router;
    /* Gets each request's answer, as a message_callback would, and may free the request. */
    void (*answered)(struct request *request, enum outcome outcome, const struct reply *reply);
    pool_scope scope;
    bool is_own; /* It is no client's. See routing/own_request.h. */
    struct request *first;
    struct request *last;
    uint32_t last_sequence;
    uint32_t last_write; /* The sequence number of the latest write. */
    /* The same for those that cluster/open_writes.h lacks, and what that was before the latest
     * write. */
    uint32_t last_unlisted;
    uint32_t earlier_unlisted;
    uint32_t epoch; /* The epoch in which the requests in flight were routed. */
    uint32_t slow_paths;
    uint32_t blocked;
    uint32_t updates;     /* Its requests in the replicator that depend on the old item. */
    uint16_t named_locks; /* This and the next two count its requests with each enum lock_use. */
    uint16_t adds;
    uint16_t releases;
    uint32_t added[4]; /* Hashes of the keys of its latest adds, the newest first. */
    /* These belong to routing/miss_waits.h, except that the client zeroes the second with each
     * input. */
    uint64_t token;
    uint64_t missed_at;
};

static inline bool request_writes(const struct request *request)
{
    return request->message.traits & TRAIT_WRITES;
}

/* A client's read must not wait for a write of the same key to a mirror, nor be crowded out by it.
 */
static inline struct open_writes *request_open_writes(const struct request *request)
{
    return &request->pipeline->router->thread->cluster->open_writes[request->pipeline->is_own];
}

static inline void pipeline_append(struct pipeline *pipeline, struct request *request)
{
    request->pipeline = pipeline;
    request->message.scope = pipeline->scope;
    request->sequence = ++pipeline->last_sequence;
    /* Sequence numbers wrap, so the mark is kept near them. */
    if (request_writes(request) || pipeline->last == NULL) {
        pipeline->earlier_unlisted =
            pipeline->last != NULL ? pipeline->last_unlisted : request->sequence - 1;
        pipeline->last_write = pipeline->last_unlisted =
            request->sequence - !request_writes(request);
    }
    *(pipeline->last != NULL ? &pipeline->last->next : &pipeline->first) = request;
    pipeline->last = request;
}

static inline void request_enter(struct request *request, enum request_state state)
{
    if (request->slow_path != NULL) {
        request->pipeline->blocked +=
            (state == REQUEST_BLOCKED) - (request->state == REQUEST_BLOCKED);
        if (!(request->message.traits & TRAIT_OVERWRITES))
            request->pipeline->updates +=
                (state == REQUEST_IN_REPLICATOR) - (request->state == REQUEST_IN_REPLICATOR);
    }
    request->state = (uint8_t)state;
}
