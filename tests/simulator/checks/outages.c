#include "simulator/checks/outages.h"

#include "simulator/world/proxies.h"
#include "simulator/world/record.h"

#define POLL_PERIOD (100 * MILLISECOND)
/* A proxy may go on repairing a server for this long after all use it. */
#define LAST_REPAIR SECOND
/* A server that no proxy uses by then is not in their ring, or else the check of progress fails. */
#define LONGEST_RETURN (60 * SECOND)
/* A quarantine that cannot end is no outage. */
#define LONGEST_REPAIR (20 * SECOND)
/* By then every proxy has tried a failed link again. */
#define RECONNECTION (plan_patience() + 5 * SECOND / 4)
/* A proxy that opens an outage relies on directories that it has seen this lately. */
#define UNNOTICED_LOSS (3 * SECOND)
#define LATE_MESSAGE (500 * MILLISECOND)
/* A proxy needs this long to learn of the others again. */
#define REUNION (5 * SECOND)

/* Whether something is wrong now, and else until when it was. */
struct trouble {
    unsigned count;
    uint64_t until;
};

struct health {
    struct trouble faults[SEVERITIES];
    uint64_t began_at;
    uint64_t failed_at; /* When it last went from no fault but delays to one. */
    uint64_t ends_at;   /* It is NEVER until all proxies are back, and 0 before the first outage. */
    uint64_t owed_at;   /* When the fleet was last seen to owe it a repair. */
    uint64_t evicted_at; /* When it last lost its copy of the record. */
    uint64_t lost_at;
    uint64_t read_at[MOST_PROXIES];
    struct trouble cuts[MOST_PROXIES];
};

static struct health servers[MOST_SERVERS];
static struct trouble splits[MOST_PROXIES];
static struct outage_fault *faults;
static size_t fault_count;

static void count_trouble(struct trouble *trouble, bool begins)
{
    trouble->count = begins ? trouble->count + 1 : trouble->count - 1;
    trouble->until = time_now();
}

static bool was_troubled_since(struct trouble trouble, uint64_t time)
{
    return trouble.count > 0 || (trouble.until != 0 && trouble.until >= time);
}

static uint64_t healed_at(const struct health *health)
{
    const struct trouble *partial = &health->faults[SEVERITY_PARTIAL];
    const struct trouble *total = &health->faults[SEVERITY_TOTAL];
    return partial->count + total->count > 0 ? NEVER : MAX(partial->until, total->until);
}

/* A read soon after the fault may be on a connection that is about to time out. */
static bool is_back_in_use(const struct health *health)
{
    if (healed_at(health) == NEVER)
        return false;
    uint64_t since = MAX(healed_at(health) + plan_patience() * 5 / 4, health->owed_at);
    PROXIES_EACH (proxy) {
        if (proxy_process(proxy) != NULL &&
            health->read_at[proxy] < MAX(since, proxy_resumed_at(proxy)))
            return time_now() > healed_at(health) + LONGEST_RETURN;
    }
    return true;
}

/* A thread that was paused during a fault may act on it only when it goes on. */
static bool is_any_paused(void)
{
    PROXIES_EACH (proxy) {
        if (proxy_resumed_at(proxy) == NEVER)
            return true;
    }
    return false;
}

/* A write that has waited may open one more outage just after its proxy has read from the server.
 */
static void follow_outage(struct health *health)
{
    bool is_ending = health->ends_at != NEVER;
    if (health->ends_at < time_now() || (!is_ending && !is_back_in_use(health)))
        return;
    if (time_now() < healed_at(health) + LONGEST_REPAIR &&
        record_owes_repair((size_t)(health - servers))) {
        health->owed_at = time_now();
        health->ends_at = NEVER;
    } else if (is_ending && is_any_paused()) {
        health->ends_at = NEVER;
    } else if (!is_ending) {
        health->ends_at = time_now() + LAST_REPAIR;
    }
}

static void note_past_fault(size_t server)
{
    outages_begin(set_of(server), SEVERITY_PARTIAL);
    outages_end(set_of(server), SEVERITY_PARTIAL);
}

/*
 * Delays that are each in time can add up, so that a proxy gives the server up after all. And a
 * server is taken out for a flush if it cannot be drained, or has a new address and has lost its
 * tag.
 */
static void follow_repairs(size_t server)
{
    struct health *health = &servers[server];
    bool may_seem_moved = plan_has(TOGGLE(SERVER_MOVE)) && health->lost_at != 0;
    bool has_cause = may_seem_moved ||
                     was_troubled_since(health->faults[SEVERITY_DELAY], time_ago(RECONNECTION)) ||
                     (plan_has(TOGGLE(NO_DUMPS) | TOGGLE(NO_EVICTIONS)) &&
                      rings_changed_since(time_now()) && set_has(rings_any_members(), server));
    if (health->ends_at < time_now() && has_cause && record_owes_repair(server))
        note_past_fault(server);
}

static void watch(void *unused)
{
    for (;; thread_sleep(POLL_PERIOD)) {
        for (size_t server = 0; server < plan.servers; server++) {
            follow_repairs(server);
            follow_outage(&servers[server]);
        }
    }
}

void outages_watch(void)
{
    ARRAY_EACH (health, servers, plan.servers)
        health->began_at = NEVER;
    thread_start(NULL, watch, NULL);
}

void outages_begin(struct server_set set, enum severity severity)
{
    if (severity != SEVERITY_DELAY)
        APPEND(faults, fault_count, ((struct outage_fault){set, severity, time_now(), NEVER}));
    SET_EACH (server, set) {
        struct health *health = &servers[server];
        health->failed_at = healed_at(health) == NEVER ? health->failed_at : time_now();
        count_trouble(&health->faults[severity], true);
        if (severity == SEVERITY_DELAY)
            continue;
        health->began_at = health->ends_at < time_now() ? time_now() : health->began_at;
        health->ends_at = NEVER;
    }
}

void outages_end(struct server_set set, enum severity severity)
{
    SET_EACH (server, set)
        count_trouble(&servers[server].faults[severity], false);
    ARRAY_EACH (fault, faults, fault_count) {
        if (fault->ended_at == NEVER && fault->severity == severity &&
            set_count(set_common(fault->servers, set)) > 0) {
            fault->ended_at = time_now();
            return;
        }
    }
}

void outages_note_one_proxys(bool is_silent)
{
    faults[fault_count - 1].is_one_proxys = true;
    faults[fault_count - 1].is_silent = is_silent;
}

static bool has_had_effect_since(const struct outage_fault *fault, uint64_t time)
{
    SET_EACH (server, fault->servers) {
        if (servers[server].began_at <= fault->began_at && servers[server].ends_at >= time)
            return true;
    }
    return fault->ended_at >= time - MIN(time, REUNION);
}

const struct outage_fault *outages_only_fault_since(uint64_t time)
{
    const struct outage_fault *only = NULL;
    ARRAY_EACH (fault, faults, fault_count) {
        if (!has_had_effect_since(fault, time))
            continue;
        if (only != NULL)
            return NULL;
        only = fault;
    }
    time = only != NULL ? MIN(time, only->began_at) : time;
    for (size_t server = 0; only != NULL && server < plan.servers; server++) {
        bool may_lose = only->severity == SEVERITY_TOTAL && set_has(only->servers, server);
        if (was_troubled_since(servers[server].faults[SEVERITY_DELAY], time) ||
            (!may_lose && outages_loss_since(server, time - MIN(time, UNNOTICED_LOSS))))
            return NULL;
    }
    return only;
}

struct server_set outages_faulty(enum severity severity)
{
    struct server_set set = {0};
    for (size_t server = 0; server < plan.servers; server++)
        set = servers[server].faults[severity].count > 0 ? set_with(set, server) : set;
    return set;
}

struct server_set outages_long_faulty(void)
{
    struct server_set set = {0};
    for (size_t server = 0; server < plan.servers; server++) {
        if (healed_at(&servers[server]) == NEVER &&
            servers[server].failed_at < time_ago(RECONNECTION))
            set = set_with(set, server);
    }
    return set;
}

bool outages_keeps_record(size_t server)
{
    const struct health *health = &servers[server];
    uint64_t healed = healed_at(health);
    if (healed == NEVER || health->faults[SEVERITY_DELAY].count > 0)
        return false;
    uint64_t since = MAX(healed, health->evicted_at);
    PROXIES_EACH (proxy) {
        if (since == 0 || health->read_at[proxy] >= since + RECONNECTION)
            return true;
    }
    return !plan_has(TOGGLE(FLEET));
}

void outages_note_evicted_record(size_t server)
{
    servers[server].evicted_at = time_now();
}

void outages_note_late_message(size_t host, uint64_t lateness)
{
    if (host < plan.servers && lateness >= LATE_MESSAGE && plan_has(TOGGLE(FLEET)))
        note_past_fault(host);
}

void outages_note_hint(void)
{
    for (size_t server = 0; server < plan.servers; server++)
        follow_repairs(server);
}

void outages_note_read(size_t server, size_t proxy, uint64_t time)
{
    servers[server].read_at[proxy] = MAX(servers[server].read_at[proxy], time);
}

bool outages_since(struct server_set set, uint64_t time)
{
    SET_EACH (server, set) {
        if (servers[server].ends_at != 0 && servers[server].ends_at >= time)
            return true;
    }
    return false;
}

bool outages_or_delays_since(struct server_set set, uint64_t time)
{
    SET_EACH (server, set) {
        if (was_troubled_since(servers[server].faults[SEVERITY_DELAY], time))
            return true;
    }
    return outages_since(set, time);
}

uint64_t outages_began_at(size_t server)
{
    return servers[server].began_at;
}

void outages_note_loss(size_t server)
{
    servers[server].lost_at = time_now();
}

/* A server that cannot be drained is taken out for its flush. */
void outages_note_flush(size_t server)
{
    outages_note_loss(server);
    if (plan_has(TOGGLE(NO_DUMPS)) && rings_changed_since(time_now()))
        note_past_fault(server);
}

bool outages_loss_since(size_t server, uint64_t time)
{
    return servers[server].lost_at != 0 && servers[server].lost_at >= time;
}

void outages_note_cut(size_t server, size_t proxy, bool is_cut)
{
    count_trouble(&servers[server].cuts[proxy], is_cut);
}

bool outages_can_reach(size_t proxy, size_t server)
{
    return servers[server].faults[SEVERITY_TOTAL].count == 0 &&
           servers[server].cuts[proxy].count == 0;
}

static bool was_cut_since(size_t server, size_t proxy, uint64_t time)
{
    return was_troubled_since(servers[server].cuts[proxy], time - MIN(time, RECONNECTION));
}

/* One proxy makes a whole sweep, so it must reach every server that is not out for all. */
static bool could_sweep(size_t proxy, size_t absent)
{
    uint64_t began_at = servers[absent].began_at;
    for (size_t server = 0; server < plan.servers; server++) {
        if (server != absent && was_cut_since(server, proxy, began_at))
            return false;
    }
    return !was_troubled_since(servers[absent].cuts[proxy], time_ago(REUNION)) &&
           !proxy_was_unwell_since(proxy, time_ago(REUNION));
}

bool outages_may_lose_hints(size_t absent, size_t stand_in)
{
    const struct health *health = &servers[stand_in];
    uint64_t began_at = servers[absent].began_at;
    if (outages_loss_since(stand_in, began_at - MIN(began_at, UNNOTICED_LOSS)) ||
        was_troubled_since(health->faults[SEVERITY_TOTAL], began_at - MIN(began_at, RECONNECTION)))
        return true;
    bool is_cut_off = false;
    PROXIES_EACH (proxy) {
        if (could_sweep(proxy, absent))
            return false;
        is_cut_off |= was_cut_since(stand_in, proxy, began_at);
    }
    return is_cut_off;
}

void outages_note_split(size_t proxy, bool is_split)
{
    count_trouble(&splits[proxy], is_split);
}

bool outages_split_since(size_t proxy, uint64_t time)
{
    return was_troubled_since(splits[proxy], MAX(time, REUNION) - REUNION);
}
