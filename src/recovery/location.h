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

/* Takes what discovery knows of the server now, or NULL. */
void location_give(struct monitor *monitor, const struct discovered_server *found);

/* Call every `refresh_interval` while the server serves. */
void location_refresh(struct monitor *monitor);

/* Looks the server's name up again, unless that has just been done. */
void location_look_up(struct monitor *monitor);

/* The callback of `monitor->dns`. */
void location_on_resolved(struct dns_cache *dns, const char *failure);

/* Takes the address in a fleet's record. If `is_news`, it overrules DNS until that has caught up.
 */
void location_share(struct monitor *monitor, const struct endpoint *shared, bool is_news);

/* Whether probes try the shared address first. */
bool location_prefers_shared(const struct monitor *monitor);

/* Has probes leave out the shared address for a while, since another process answers there. */
void location_distrust_shared(struct monitor *monitor);

/* Call as a probe is sent. It adds questions about which process answers, if that is in doubt. */
void location_probe(struct monitor *monitor);

/*
 * Call when a probe is answered. Returns true if that was at another of the name's addresses, and
 * all should be tried once more: the one in use may have failed only because of a pause.
 */
bool location_retries(struct monitor *monitor);

/* Call as a repair begins. It adds a flush if the server has become another process. */
void location_settle(struct monitor *monitor);
