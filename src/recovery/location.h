/*
 * Chooses the address at which a server that has a host name is reached, and guards a move to
 * another: the process there may hold older values, so it is flushed unless it proves to be the
 * same. In a fleet, fleet/addresses.h does that guarding for all proxies. These functions work on a
 * monitor, on the control thread.
 */
#pragma once

#include "recovery/monitor.h"

#define LEADS_ELSEWHERE                                                                  \
    "its name now leads to another process (if that is a configuration endpoint, write " \
    "discover_cluster instead of server)"

/* Sets the address that a probe should try after `tried` others. Returns false if none is left. */
bool location_candidate(struct monitor *monitor, size_t tried, struct endpoint *endpoint);

/* Call when the server's addresses may have changed. It has the server probed if it has moved. */
void location_check(struct monitor *monitor);

/* Takes the address that discovery gives now, or NULL. */
void location_give(struct monitor *monitor, const struct endpoint *given);

/* The callback of `monitor->dns`. */
void location_on_resolved(struct dns_cache *dns, const char *failure);

/* Takes the address in a fleet's record. If `is_news`, it overrules DNS until that has caught up.
 */
void location_share(struct monitor *monitor, const struct endpoint *shared, bool is_news);

/* Whether probes try the shared address first. */
bool location_prefers_shared(const struct monitor *monitor);

/* Has probes leave out the shared address for a while, since another process answers there. */
void location_distrust_shared(struct monitor *monitor);

/* Call as a probe is sent. It adds the question of whether this is the process that was left. */
void location_probe(struct monitor *monitor);

/* Call as a repair begins. It adds a flush if the server has become another process. */
void location_settle(struct monitor *monitor);
