/*
 * The steps of a scenario's script. They run on its thread, and tell the checks of each fault.
 * Nothing else runs until a step waits, so a script can start a request and then await its message.
 * Times are in milliseconds.
 */
#pragma once

#include "simulator/faults/fault.h"
#include "simulator/scenarios/scenario.h"
#include "simulator/scenarios/traps.h"
#include "simulator/world/keys.h"
#include "simulator/world/proxies.h"
#include "simulator/world/rings.h"
#include "simulator/world/servers.h"

/* It stands for every proxy, or every server. */
#define ALL SIZE_MAX
enum {
    P0,
    P1,
    P2
};
enum {
    S0,
    S1,
    S2,
    S3,
    S4
};

void wait_ms(uint64_t milliseconds);

/* Returns just after that proxy has read the record on s2, and so will not for a quarter second. */
void await_round(size_t proxy);

/* Keys and requests */

/* Returns an unused register whose preference list begins with those servers, such as "021". */
struct key *key_on(const char *servers);

/* The same, if its list under `ring` also begins with `servers_then`. */
struct key *key_moving(const char *servers, const struct ring *ring, const char *servers_then);

/* The first does not wait for the reply. For the others, an error or no reply is harm. */
struct operation *begin(size_t proxy, enum operation_kind kind, struct key *key);
void finish(const struct operation *operation);
void perform(size_t proxy, enum operation_kind kind, struct key *key);

/* Reads the key through that proxy again and again, and waits for no reply. */
void poll_key(size_t proxy, struct key *key, uint64_t milliseconds);

/* Does that for each key that was handed out, through every proxy, until no lag is excused. */
void read_used_keys(void);

/* Faults */

void cut(size_t proxy, size_t server, enum cut kind);
void mend(size_t proxy, size_t server);

enum part {
    PART_CONTROL,
    PART_WORKER,
    PART_WHOLE
};
void pause_proxy(size_t proxy, enum part part);
void resume_proxy(size_t proxy);

void kill_proxy(size_t proxy);
void kill_server(size_t server);
void start_server(size_t server);
void move_server(size_t server, bool restarts);
void reset_connections(size_t proxy, size_t server);

/* Both take each item whose key contains the text, or else each key lock. */
#define KEY_LOCKS NULL
void evict(size_t server, const char *text);
void move_to_disk(size_t server, const char *text);

/* Has that proxy repair the key on s1, and returns as the copy arrives and is delayed. */
void begin_late_repair(size_t proxy, struct key *key, uint64_t delay);

/*
 * Leaves an old value of a key of s0 on its stand-in s1, in an outage whose hints are lost. It
 * returns when that is over.
 */
void strand_copy(struct key *key);

/* Returns a ring that has those servers, and puts it in play. */
const struct ring *ring_of(const char *servers);
void roll_out(const struct ring *ring);

/* Ends every fault that has begun here, and every delay. */
void mend_everything(void);
