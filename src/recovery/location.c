#include "recovery/location.h"

#include <inttypes.h>
#include <stdio.h>

#include "backend/own_commands.h"
#include "base/decimal.h"
#include "base/log.h"
#include "recovery/round.h"

/* Kubernetes' DNS lets its answers be cached for up to this long. */
#define DNS_LAG_MS (30 * SECOND_MS)
#define DISTRUST_MS (5 * SECOND_MS)
#define TOKEN_SECONDS 60
#define LOOKUP_SPACING_MS SECOND_MS
/* memcached's uptime starts at 2, and counts whole seconds. */
#define UPTIME_SLACK_SECONDS 3

/* Choosing an address */

static bool has_shared(const struct monitor *monitor)
{
    return monitor->location.shared.length > 0 &&
           clock_milliseconds() >= monitor->location.distrusted_until;
}

bool location_prefers_shared(const struct monitor *monitor)
{
    const struct dns_cache *dns = &monitor->dns;
    uint64_t answered_at = dns_cache_is_given(dns) ? dns->given_at : dns->confirmed_at;
    return has_shared(monitor) && (answered_at <= monitor->location.preferred_until ||
                                   dns_cache_has(dns, &monitor->location.shared));
}

/* The address in use comes before the name's others, since those may be other processes. */
static const struct endpoint *in_order(const struct monitor *monitor, size_t index)
{
    const struct location *location = &monitor->location;
    const struct dns_cache *dns = &monitor->dns;
    if (index == 0)
        return location_prefers_shared(monitor) ? &location->shared : NULL;
    if (index == 1)
        return dns_cache_has(dns, &location->served) ? &location->served : NULL;
    return index - 2 < dns->count ? &dns->endpoints[index - 2]
           : has_shared(monitor)  ? &location->shared
                                  : NULL;
}

static bool is_repeated(const struct monitor *monitor, size_t index)
{
    for (size_t earlier = 0; earlier < index; earlier++) {
        const struct endpoint *endpoint = in_order(monitor, earlier);
        if (endpoint != NULL && endpoint_equal(endpoint, in_order(monitor, index)))
            return true;
    }
    return false;
}

bool location_candidate(struct monitor *monitor, size_t tried, struct endpoint *endpoint)
{
    /* A server whose address came with its name was put in service without a probe. */
    if (tried == 0 && monitor->location.served.length == 0 && server_is_known(monitor->server))
        monitor->location.served = server_endpoint(monitor->server);
    for (size_t index = 0; index < monitor->dns.count + 3; index++) {
        if (in_order(monitor, index) != NULL && !is_repeated(monitor, index) && tried-- == 0) {
            *endpoint = *in_order(monitor, index);
            return true;
        }
    }
    return false;
}

/* In a fleet it would keep the record on the new address out of reach, until it timed out. */
static void stop_asking_old_address(struct monitor *monitor)
{
    if (!outages_have_fleet(&monitor->server->outages) || connection_is_idle(&monitor->connection))
        return;
    connection_close(&monitor->connection, OUTCOME_LOST);
    monitor->next_endpoint = 0;
}

void location_share(struct monitor *monitor, const struct endpoint *shared, bool is_news)
{
    struct location *location = &monitor->location;
    location->shared = *shared;
    location->distrusted_until = 0;
    location->preferred_until = is_news ? clock_milliseconds() + DNS_LAG_MS : 0;
    struct endpoint current = server_endpoint(monitor->server);
    if (endpoint_equal(&current, shared))
        return;
    if (monitor->phase == PHASE_PROBING && is_news)
        stop_asking_old_address(monitor);
    else if (monitor->phase == PHASE_WAITING)
        monitor_probe_again(monitor);
}

void location_distrust_shared(struct monitor *monitor)
{
    monitor->location.distrusted_until = clock_milliseconds() + DISTRUST_MS;
}

/* Noticing a move */

struct token_key {
    char text[sizeof OWN_KEY_PREFIX "moving:" + 16];
};

static struct token_key token_key(const struct monitor *monitor)
{
    struct token_key key;
    snprintf(key.text, sizeof key.text, OWN_KEY_PREFIX "moving:%016" PRIx64,
             monitor->location.token);
    return key;
}

/* Only the process that is being left has this item, under whatever address it is reached. */
static void leave_token(struct monitor *monitor)
{
    if (outages_have_fleet(&monitor->server->outages))
        return;
    if (monitor->location.token == 0)
        monitor->location.token =
            hash_mix(monitor->recovery->cluster->seed + clock_nanoseconds()) | 1;
    round_send_if_serving(
        monitor,
        own_classic(&monitor->recovery->loop->blocks, VERB_SET, slice_of(token_key(monitor).text),
                    (int32_t)(TOKEN_SECONDS + monitor->refresh_interval / SECOND_MS), 0),
        round_on_done);
}

void location_check(struct monitor *monitor)
{
    const struct dns_cache *dns = &monitor->dns;
    struct endpoint current = server_endpoint(monitor->server);
    if (dns->count == 0 || dns_cache_has(dns, &current) ||
        (location_prefers_shared(monitor) && endpoint_equal(&current, &monitor->location.shared)))
        return;
    if (monitor->phase == PHASE_SERVING) {
        log_info("server %s has moved from %s to %s", dns->address->text,
                 address_of_endpoint(&current).text, address_of_endpoint(dns->endpoints).text);
        stop_asking_old_address(monitor);
        leave_token(monitor);
    } else if (monitor->phase == PHASE_PROBING) {
        stop_asking_old_address(monitor);
    }
    if (monitor->phase == PHASE_SERVING || monitor->phase == PHASE_WAITING)
        monitor_probe_again(monitor);
}

void location_give(struct monitor *monitor, const struct discovered_server *found)
{
    struct location *location = &monitor->location;
    location->has_vanished = found != NULL ? found->missing_since != 0
                                           : location->has_vanished || location->is_discovered;
    location->is_discovered = found != NULL;
    if (!dns_cache_give(&monitor->dns, found != NULL ? &found->given : NULL,
                        found != NULL ? found->seen_at : 0))
        return;
    if (monitor->phase == PHASE_RETIRED && server_endpoint(monitor->server).length == 0)
        server_set_endpoint(monitor->server, &found->given);
    location_check(monitor);
}

void location_look_up(struct monitor *monitor)
{
    dns_cache_refresh(&monitor->dns, monitor->recovery->loop, LOOKUP_SPACING_MS);
}

void location_refresh(struct monitor *monitor)
{
    struct dns_cache *dns = &monitor->dns;
    struct endpoint current = server_endpoint(monitor->server);
    if (!dns_cache_is_given(dns) || !endpoint_equal(dns->endpoints, &current))
        dns_cache_refresh(dns, monitor->recovery->loop, 0);
    if (dns_cache_is_given(dns))
        location_check(monitor);
    /* The addresses may all be of one cache, and this one may fail without notice. */
    if (monitor->location.has_several)
        leave_token(monitor);
}

static void warn_of_several(struct monitor *monitor)
{
    const struct dns_cache *dns = &monitor->dns;
    size_t counts[2] = {0};
    ARRAY_EACH (endpoint, dns->endpoints + dns_cache_is_given(dns),
                dns->count - dns_cache_is_given(dns))
        counts[endpoint->socket.ss_family == AF_INET6]++;
    if (MAX(counts[0], counts[1]) < 2 || monitor->location.has_several)
        return;
    monitor->location.has_several = true;
    leave_token(monitor);
    log_limited(LOG_WARNING,
                "server %s has %zu addresses, and only one is used; if they are different servers, "
                "write discover or discover_cluster instead of server",
                dns->address->text, dns->count);
}

void location_on_resolved(struct dns_cache *dns, const char *failure)
{
    struct monitor *monitor = CONTAINER_OF(dns, struct monitor, dns);
    if (failure == NULL) {
        warn_of_several(monitor);
        location_check(monitor);
        return;
    }
    counters_increment(monitor->recovery->counters, COUNTER_RESOLVE_FAILURES);
    log_limited(LOG_DEBUG, "%s", failure);
    /* A fleet's record may have the address, and the wait for that is limited. */
    bool may_learn =
        monitor->server->state == SERVER_HOLDING && outages_have_fleet(&monitor->server->outages);
    if (dns->count == 0 && monitor->location.shared.length == 0 && !may_learn)
        monitor_eject(monitor, failure);
}

/* Guarding a move */

static bool has_moved(struct monitor *monitor)
{
    struct endpoint current = server_endpoint(monitor->server);
    return monitor->location.served.length > 0 &&
           !endpoint_equal(&monitor->location.served, &current);
}

static void on_token(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct monitor *monitor = message->context;
    monitor->location.is_same_process = reply != NULL && reply->kind == REPLY_VALUE;
    round_on_done(message, outcome, NULL);
}

/* Its address may have gone to another memcached, which would have started since it failed. */
static void on_uptime(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct monitor *monitor = message->context;
    struct slice name = SLICE("STAT uptime ");
    uint64_t uptime;
    if (outcome != OUTCOME_PARTIAL) {
        round_on_done(message, outcome, NULL);
    } else if (slice_starts_with(reply->line, name) &&
               decimal_parse(slice_after(reply->line, name.length), &uptime) &&
               uptime <= (clock_milliseconds() - monitor->changed_at) / SECOND_MS +
                             UPTIME_SLACK_SECONDS) {
        monitor->round.lost = true;
        problem_set(&monitor->round.cause,
                    "a new process has its address, and discovery does not give it");
    }
}

bool location_retries(struct monitor *monitor)
{
    struct location *location = &monitor->location;
    location->has_retried = !location->has_retried && has_moved(monitor) &&
                            dns_cache_has(&monitor->dns, &location->served);
    return location->has_retried;
}

void location_probe(struct monitor *monitor)
{
    struct location *location = &monitor->location;
    struct endpoint current = server_endpoint(monitor->server);
    location->is_same_process = false;
    /* If its own addresses have failed, trying them at each refresh would only hold requests up. */
    if (monitor->next_endpoint > 1 && endpoint_equal(&current, &location->shared))
        location->preferred_until = clock_milliseconds() + DNS_LAG_MS;
    if (location->has_vanished && monitor->is_ejected && !has_moved(monitor) &&
        dns_cache_confirmed_at(&monitor->dns, &current) == 0)
        round_ask(monitor, VERB_STATS, on_uptime);
    if (location->token != 0 && has_moved(monitor))
        round_send(monitor, monitor,
                   own_classic(&monitor->recovery->loop->blocks, VERB_GET,
                               slice_of(token_key(monitor).text), 0, 0),
                   on_token);
}

/* An address can pass to another server, which has then been given this one's keys too. */
static void flush_successors(struct monitor *monitor)
{
    LIST_EACH (node, &monitor->recovery->monitors) {
        struct monitor *other = monitor_at(node);
        struct endpoint endpoint = server_endpoint(other->server);
        if (other->phase != PHASE_RETIRED && endpoint_equal(&endpoint, &monitor->location.served))
            monitor_purge(other, "it has taken over another server's address");
    }
}

void location_settle(struct monitor *monitor)
{
    struct location *location = &monitor->location;
    struct server *server = monitor->server;
    if (has_moved(monitor) && !location->is_same_process && !outages_have_fleet(&server->outages)) {
        log_warning("server %s is flushed, since " LEADS_ELSEWHERE, server->address.text);
        hints_add_purge(&server->hints, "its name leads to another process");
        flush_successors(monitor);
        topology_note_disruption(monitor->recovery->cluster->topology, server);
    }
    location->served = server_endpoint(server);
    location->token = 0;
}
