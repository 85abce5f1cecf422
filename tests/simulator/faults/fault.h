/*
 * One fault. It runs on a thread of its own: it breaks something, waits, and mends that again. It
 * frees itself when its function returns.
 */
#pragma once

#include "simulator/checks/outages.h"
#include "simulator/checks/verdict.h"
#include "simulator/world/proxies.h"
#include "simulator/world/servers.h"

struct fault;
typedef void fault_kind(struct fault *fault);

struct fault {
    fault_kind *run;
    struct chance chance;
    size_t server; /* It need not use these three. */
    size_t proxy;
    uint64_t duration;
    uint64_t onset; /* It begins this much later. */

    struct list node;
    struct thread *thread;
    bool is_cured;
    bool is_permanent;
};

/* Starts a fault that has the first group of fields of `model`, and `is_permanent`. */
void fault_start(struct fault model);

size_t fault_pick_proxy(struct chance *chance);

/* Waits that long, unless the fault is cured first. A permanent fault never returns from it. */
void fault_wait(struct fault *fault, uint64_t span);

/* The number that run, but for permanent ones. */
size_t faults_running(void);

/* Has one fault, or all, hurry to its end. */
void faults_cure_one(struct chance *chance);
void faults_cure_all(void);

/*
 * Begins an outage and returns true, unless that would leave the promises' assumptions. Those need
 * a server that all proxies reach, whichever ring they have, among the first four that each
 * reaches.
 */
bool fault_claim(struct server_set servers, enum severity severity);

/* Ends that outage. Like the above, it sets off a surge of the load. */
void fault_release(struct server_set servers, enum severity severity);

/*
 * Whether there is such a *witness* in `members`: one that every ring in play has, and that has
 * been without a fault for long enough to have the record.
 */
bool faults_leave_witness(struct server_set members);

enum cut {
    CUT_BOTH_WAYS,
    CUT_TOWARD_SERVER,
    CUT_TOWARD_PROXY,
    CUT_WITH_RESETS,
    CUT_KINDS,
};

/* Cuts or restores the links between one server and one proxy, or all if that is NO_PROXY. */
void fault_set_links(size_t server, size_t proxy, enum cut cut, bool is_cut);

const char *cut_name(enum cut cut);
