/*
 * The truth about which servers are in trouble, which is what may excuse a lag, an error or a miss.
 *
 * A server's *outage* begins with a fault of it or of a link to it. It ends only when every proxy
 * has been seen to read from the server again, since until then they may disagree on whether it is
 * up.
 */
#pragma once

#include "simulator/world/server_set.h"

enum severity {
    SEVERITY_DELAY,   /* Its replies are late, but in time. This is no outage. */
    SEVERITY_PARTIAL, /* Some proxies may not reach it. */
    SEVERITY_TOTAL,
    SEVERITIES,
};

/* Starts the thread that notices when outages end. */
void outages_watch(void);

/* Faults call these in pairs. */
void outages_begin(struct server_set servers, enum severity severity);
void outages_end(struct server_set servers, enum severity severity);

/* A fault that is no mere delay. */
struct outage_fault {
    struct server_set servers;
    enum severity severity;
    uint64_t began_at;
    uint64_t ended_at;
    bool is_one_proxys; /* Only links of one proxy are cut. */
    bool is_silent;     /* Those reset no connection. */
};

/* Call just after outages_begin(), for such a fault. */
void outages_note_one_proxys(bool is_silent);

/*
 * Returns NULL unless exactly one fault of the servers or the network has had any effect since that
 * time. Delays, and the loss of the proxies' items on another server, count as faults.
 */
const struct outage_fault *outages_only_fault_since(uint64_t time);

/* The servers that have a fault of exactly that severity now. */
struct server_set outages_faulty(enum severity severity);

/* The servers that have been out of some proxy's reach for long enough to be given up. */
struct server_set outages_long_faulty(void);

/* Whether it has no fault, and the proxies have had the time to bring its record up to date. */
bool outages_keeps_record(size_t server);
void outages_note_evicted_record(size_t server);

/* A proxy that is paused within a `send` has held that message up, like a link that is cut. */
void outages_note_late_message(size_t host, uint64_t lateness);

/* Call when a proxy uses a gate, as it does before it acknowledges a write past a server. */
void outages_note_hint(void);

/* A read that a cut link has held up shows only that its proxy used the server at that time. */
void outages_note_read(size_t server, size_t proxy, uint64_t time);

/* Whether any of them has been in an outage since that time. The second counts delays too. */
bool outages_since(struct server_set servers, uint64_t time);
bool outages_or_delays_since(struct server_set servers, uint64_t time);

/* When the server's present or last outage began, or NEVER. */
uint64_t outages_began_at(size_t server);

/* Call when a server has lost an item of the proxies' own, other than by their deleting it. */
void outages_note_loss(size_t server);
void outages_note_flush(size_t server);
bool outages_loss_since(size_t server, uint64_t time);

/* Call when a link's fault begins or ends. */
void outages_note_cut(size_t server, size_t proxy, bool is_cut);
bool outages_can_reach(size_t proxy, size_t server);

/* Whether hints for `absent` on `stand_in` may have been lost or out of reach in its outage. */
bool outages_may_lose_hints(size_t absent, size_t stand_in);

/* Call in pairs, around the time in which a proxy reaches only servers that no other does. */
void outages_note_split(size_t proxy, bool is_split);
bool outages_split_since(size_t proxy, uint64_t time);
