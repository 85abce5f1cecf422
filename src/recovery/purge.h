/*
 * A *purge* removes items that no hint names from one server: all of them, or those in a quarantine
 * that are older than its mark. It is a thread, which a repair or a fleet starts from the control
 * thread. It frees itself.
 *
 * All items go by flush_all. Where that is refused, or may spare some, the server's keys are listed
 * and deleted. If they cannot be listed, an inexact flush is repeated.
 */
#pragma once

#include "cluster/cluster.h"
#include "net/loop.h"
#include "protocol/fleet_items.h"

/* Each is for the log, with the server's address and why it should be emptied. */
#define NOT_EMPTIED "server %s was not flushed: %s, but it refuses flush_all and key dumps"
#define STAYS_DOWN                                                                           \
    "server %s stays down: %s, and it refuses flush_all and key dumps; allow either there, " \
    "or restart it and reload with hint_overflow = forget"

enum purge_status {
    PURGE_DONE,
    PURGE_FAILED, /* Another attempt may succeed. */
    PURGE_IMPOSSIBLE,
};

struct purge_result {
    enum purge_status status;
    bool has_flushed;
    uint64_t deleted;
    struct problem problem; /* Why it is not done. */
};

struct purge_order {
    struct loop *loop;
    struct counters *counters; /* Those of the loop's thread. */
    struct server *server;
    uint64_t timeout;
    struct quarantine *quarantine; /* The purge takes it over. NULL stands for all items. */
    /* It runs on the loop's thread, and never before purge_start() has returned. */
    void (*ended)(void *context, const struct purge_result *result);
    void *context;
    /* Unless it is empty, this item is stored again right behind each flush, which removes it. */
    struct fleet_key claim;
    int32_t claim_seconds;
};

struct purge;

struct purge *purge_start(struct purge_order order);

/* Waits for the thread, which takes a moment. There is no callback after this. Accepts NULL. */
void purge_cancel(struct purge *purge);

/* Returns "flushed" or "emptied key by key", for the log. */
const char *purge_method(const struct purge_result *result);
