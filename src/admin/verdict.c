#include "admin/verdict.h"

#include <stdarg.h>

#include "admin/progress.h"
#include "base/quantity.h"
#include "config/discovery.h"
#include "fleet/quarantines.h"
#include "fleet/rivals.h"
#include "fleet/steps.h"
#include "fleet/votes.h"
#include "steering/pause.h"
#include "steering/steering.h"

const char *health_name(enum health health)
{
    static const char *const names[] = {"healthy", "degraded", "failing"};
    return names[health];
}

void verdict_note(struct assessment *verdict, enum health health, const char *format, ...)
{
    char phrase[sizeof verdict->problems];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(phrase, sizeof phrase, format, arguments);
    va_end(arguments);
    char *list = health != HEALTH_HEALTHY ? verdict->problems : verdict->changes;
    size_t length = strlen(list);
    if (length + strlen(phrase) + sizeof "; " < sizeof phrase)
        stpcpy(stpcpy(list + length, length > 0 ? "; " : ""), phrase);
    verdict->health = MAX(verdict->health, health);
    verdict->is_settled &= health != HEALTH_HEALTHY;
}

/* Pools */

struct headcount {
    size_t up;
    size_t lacking_copies;
    size_t unchecked;
};

static struct headcount count_servers(const struct topology *topology, size_t pool)
{
    struct headcount tally = {0};
    ARRAY_EACH (member, topology->current.members[pool],
                topology->current.config->pools[pool].servers.count) {
        const struct topology_server *entry = &topology->servers[*member];
        const char *copies = topology_copies_of(entry);
        bool is_up = server_state_takes_requests(entry->server->state);
        bool is_unknown = copies != NULL && strcmp(copies, "unknown") == 0;
        tally.up += is_up;
        tally.unchecked += entry->server->state == SERVER_HOLDING || (is_up && is_unknown);
        tally.lacking_copies += entry->server->state == SERVER_UP && copies != NULL &&
                                !is_unknown && strcmp(copies, "complete") != 0;
    }
    return tally;
}

static void judge_pool(struct assessment *verdict, const struct topology *topology,
                       const struct pool_config *pool, enum health wanted)
{
    const struct config *config = topology->current.config;
    struct headcount tally = count_servers(topology, (size_t)(pool - config->pools));
    size_t count = pool->servers.count, down = count - tally.up;
    char where[80] = "";
    if (config->pool_count > 1)
        snprintf(where, sizeof where, " in pool %s", pool->name);
    verdict->is_settled &= count > 0 && down == 0;
    if ((tally.up == 0 && !pool->is_only_mirror) != (wanted == HEALTH_FAILING))
        return;
    if (count == 0)
        verdict_note(verdict, wanted, "no server has been discovered%s", where);
    else if (down > 0)
        verdict_note(verdict, wanted, "%zu of %zu servers %s down%s", down, count,
                     down == 1 ? "is" : "are", where);
    if (tally.lacking_copies > 0 && !topology->is_changing)
        verdict_note(verdict, wanted, "%zu of %zu servers %s copies%s", tally.lacking_copies, count,
                     tally.lacking_copies == 1 ? "lacks" : "lack", where);
    verdict->is_settled &= tally.lacking_copies == 0;
    if (tally.unchecked > 0)
        verdict_note(verdict, HEALTH_HEALTHY, "servers are being checked%s", where);
}

static void judge_silences(struct assessment *verdict, const struct recovery *recovery)
{
    LIST_EACH (node, &recovery->monitors) {
        if (monitor_is_silent(monitor_at(node))) {
            verdict_note(verdict, HEALTH_DEGRADED, "server %s is not answering",
                         monitor_at(node)->server->address.text);
            verdict->is_settled = false;
        }
    }
}

/* Changes */

static void judge_fleet(struct assessment *verdict, const struct fleet *fleet)
{
    const char *name = fleet_name(fleet);
    struct hold_text hold = shrinking_describe(&fleet->steering->shrinking, fleet);
    if (rivals_are_running(fleet))
        verdict_note(verdict, HEALTH_DEGRADED, "another fleet named %s is running on %s", name,
                     fleet->rival_server.text);
    if (pause_seconds_left(fleet) > 0)
        verdict_note(verdict, HEALTH_HEALTHY, "background moves of fleet %s are paused for %s more",
                     name, quantity_span((double)pause_seconds_left(fleet)).text);
    if (!fleet->has_served)
        verdict_note(verdict, HEALTH_HEALTHY, "joining fleet %s", name);
    else if (hold.text[0] != '\0')
        verdict_note(verdict, HEALTH_DEGRADED, "%s", hold.text);
    else if (votes_pending(fleet) != 0 && fleet->votes.objector[0] != '\0')
        verdict_note(verdict, HEALTH_HEALTHY, "a change of fleet %s is held up by %s", name,
                     votes_hold_up(fleet) ? "this proxy" : fleet->votes.objector);
    else if (votes_pending(fleet) != 0)
        verdict_note(verdict, HEALTH_HEALTHY, "fleet %s is voting on a change", name);
    else if (strcmp(steps_name(fleet), "steady") == 0 && fleet->vote.pool->ring_id != 0 &&
             fleet->vote.pool->ring_id != fleet->rings[RING_CURRENT].pool->ring_id)
        verdict_note(verdict, HEALTH_HEALTHY, "this proxy's list differs from that of fleet %s",
                     name);
    CONTACTS_EACH (contact, fleet) {
        struct quarantine_report report;
        if (quarantines_report(contact, &report)) {
            verdict_note(verdict, HEALTH_HEALTHY,
                         "%.0f%% of the keys of %s are in quarantine, which waits for %s",
                         100 * report.share, contact->server->address.text, report.waits_for);
            break;
        }
    }
    CONTACTS_EACH (contact, fleet) {
        if (contact->membership == MEMBER_OF_CURRENT_RING && contact->view.facts.is_behind &&
            contact->server->state == SERVER_UP) {
            verdict_note(verdict, HEALTH_HEALTHY,
                         "another proxy of fleet %s has been writing past %s", name,
                         contact->server->address.text);
            break;
        }
    }
}

static void judge_discovery(struct assessment *verdict, const struct discovery *discovery)
{
    size_t missing = 0;
    ARRAY_EACH (server, discovery->servers, discovery->count)
        missing += server->missing_since != 0;
    if (discovery->has_failed || discovery->is_refused)
        verdict_note(verdict, HEALTH_DEGRADED, "%s %s is failing",
                     discovery_setting(discovery->kind), discovery->name.text);
    if (missing > 0)
        verdict_note(verdict, HEALTH_HEALTHY,
                     "%zu of the servers of %s will be removed unless back soon", missing,
                     discovery->name.text);
}

static void judge_process(struct assessment *verdict, const struct admin *admin)
{
    const struct cluster *cluster = admin->cluster;
    const struct topology *topology = cluster->topology;
    if (cluster->is_stopping)
        verdict_note(verdict, HEALTH_DEGRADED, "the proxy is stopping");
    if (cluster->last_reload_failed)
        verdict_note(verdict, HEALTH_DEGRADED, "the last reload failed");
    if (cluster->buffer_bytes >
        (ptrdiff_t)(cluster_config(cluster)->proxy.max_buffer_memory / 4 * 3))
        verdict_note(verdict, HEALTH_DEGRADED, "max_buffer_memory is nearly used up");
    if (admin->is_reloading(admin->context))
        verdict_note(verdict, HEALTH_HEALTHY, "the configuration is being reloaded");
    if (topology->others.announced.config != NULL)
        verdict_note(verdict, HEALTH_HEALTHY, "a change of servers is announced");
    if (topology->others.former_count == 0)
        return;
    struct migration_progress progress = progress_of_migration(admin);
    if (progress.waits_for != NULL)
        verdict_note(verdict, HEALTH_HEALTHY, "the migration waits for server %s",
                     progress.waits_for);
    else
        verdict_note(verdict, HEALTH_HEALTHY, "%s",
                     progress.is_finishing ? "the migration is finishing"
                     : progress.is_paused  ? "keys move only as they are used"
                                           : "keys are being moved");
}

void verdict_sum_up(struct assessment *verdict, const char *all_well)
{
    snprintf(verdict->line, sizeof verdict->line, "%s: %s%s%s", health_name(verdict->health),
             verdict->health != HEALTH_HEALTHY ? verdict->problems : all_well,
             verdict->changes[0] != '\0' ? "; " : "", verdict->changes);
}

struct assessment verdict_reach(const struct admin *admin)
{
    struct assessment verdict = {.is_settled = true};
    const struct topology *topology = admin->cluster->topology;
    const struct config *config = topology->current.config;
    LIST_EACH (node, &admin->fleets->list) {
        if (fleet_at(node)->is_blind && fleet_at(node)->contact_count > 0)
            verdict_note(
                &verdict,
                fleet_at(node)->vote.pool->is_only_mirror ? HEALTH_DEGRADED : HEALTH_FAILING,
                "the record of fleet %s cannot be read or followed", fleet_name(fleet_at(node)));
    }
    for (enum health wanted = HEALTH_FAILING; wanted > HEALTH_HEALTHY; wanted--) {
        ARRAY_EACH (pool, config->pools, config->pool_count)
            judge_pool(&verdict, topology, pool, wanted);
    }
    judge_silences(&verdict, admin->recovery);
    judge_process(&verdict, admin);
    ARRAY_EACH (discovery, admin->recovery->discoveries->items, admin->recovery->discoveries->count)
        judge_discovery(&verdict, discovery);
    LIST_EACH (node, &admin->fleets->list)
        judge_fleet(&verdict, fleet_at(node));
    size_t up = topology_live_servers(topology);
    char all_up[48];
    snprintf(all_up, sizeof all_up, up == 1 ? "its server is up" : "all %zu servers are up", up);
    verdict_sum_up(&verdict, all_up);
    return verdict;
}
