/*
 * One key's part of a client's command, while the router has it. A multi-key get is one request for
 * each key, and flush_all one for each server. The client owns its requests and keeps them in a
 * *pipeline*, in order, on the worker's thread. Only request_enter() changes a state.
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
    uint32_t slow_writes; /* The writes that are on the slow path. */
};

enum request_state {
    REQUEST_IDLE,          /* The router does not have it. */
    REQUEST_SENT,          /* It is on a connection, whose reply will be its answer. */
    REQUEST_READING,       /* It is on a connection, and a miss may lead to another holder. */
    REQUEST_IN_HOT_CACHE,  /* It waits for the hot cache to fetch its item. */
    REQUEST_IN_REPLICATOR, /* It waits for a write batch, or is part of one. */
    REQUEST_BLOCKED,       /* It waits for an earlier request of its client on the same key. */
    REQUEST_INSPECTING,    /* It waits for a look at the item on its server. */
    REQUEST_DEFERRED,      /* A task will route it again. */
};

/* What only a request on the slow path needs. It is a block. */
struct slow_path {
    struct task resume;
    struct request *request;
    struct holders *holders; /* A block with those that it is reading from, or NULL. */
    struct read_through read;
    uint32_t epoch;            /* The epoch in which `holders` were found. */
    uint32_t inspected_server; /* The id of the server whose item it has looked at, or 0. */
    uint32_t vetted_server;    /* The same, for a write that has had the item vetted in `epoch`. */
    uint64_t journal_deadline; /* It is 0 unless the request has had to wait for a journal. */
    struct vetting *vetting;   /* That of its read, until it is done. */
    /* That of this write, or of the latest that the proxy had taken before this read. */
    struct write_ticket ticket;
    bool is_outdated; /* The reply of the holder that was asked must not be shown. */
    bool skips_hot_cache;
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
};

/* Start from zero, with the first three fields set. */
struct pipeline {
    struct router *router;
    /* Gets each request's answer, as a message_callback would, and may free the request. */
    void (*answered)(struct request *request, enum outcome outcome, const struct reply *reply);
    pool_scope scope;
    struct request *first;
    struct request *last;
    uint32_t last_sequence;
    uint32_t last_write; /* The sequence number of the latest write. */
    uint32_t epoch;      /* The epoch in which the requests in flight were routed. */
    uint32_t slow_paths;
    uint32_t blocked;
    uint32_t updates; /* Its requests in the replicator that depend on the old item. */
};

static inline bool request_writes(const struct request *request)
{
    return request->message.traits & TRAIT_WRITES;
}

static inline void pipeline_append(struct pipeline *pipeline, struct request *request)
{
    request->pipeline = pipeline;
    request->message.scope = pipeline->scope;
    request->sequence = ++pipeline->last_sequence;
    /* Sequence numbers wrap, so the mark is kept near them. */
    if (request_writes(request) || pipeline->last == NULL)
        pipeline->last_write = request->sequence - !request_writes(request);
    *(pipeline->last != NULL ? &pipeline->last->next : &pipeline->first) = request;
    pipeline->last = request;
}

void request_enter(struct request *request, enum request_state state);

/* Whether an earlier request of its client is in flight on its key, and one of the two writes. */
bool request_must_wait(const struct request *request);

/* Puts the request in `state`, on a connection. If `backend` is NULL, it fails instead. */
void request_send(struct request *request, struct backend *backend, enum request_state state);

/* Uses up a route to one server. */
void request_follow_route(struct request *request, const struct route *route);

/* Answers a request that has `failover` with the stand-in's reply, once it is journalled. */
void request_take_failover_reply(struct request *request, const struct reply *reply);

/*
 * Call when a request leaves its connection, before the client hears of it. Hints are left only
 * now, so that a repair cannot delete the stand-in's copy before that copy exists.
 */
void request_leave_connection(struct request *request);

/* Gives the request back to its client, and lets those go on that were blocked behind it. */
void request_answer(struct request *request, enum outcome outcome, const struct reply *reply);

/* Frees the holders of a request on the slow path. */
void request_forget_holders(struct request *request);
