#include "simulator/checks/harm.h"

#include "record/record.h"
#include "simulator/checks/outages.h"
#include "simulator/checks/verdict.h"
#include "simulator/kernel/thread.h"
#include "simulator/world/proxies.h"
#include "simulator/world/record.h"
#include "simulator/world/servers.h"

/* Writers of one key take turns, so a request may need many round trips. */
#define USUAL_WAIT (150 * MILLISECOND + 200 * plan.network_delay + 50 * plan.longest_stall)

#define LONGEST_MOVE (10 * SECOND)
#define LONGEST_QUARANTINE (10 * SECOND)
#define POLL_PERIOD (400 * MILLISECOND)

static struct server_set doubted;
static bool are_hints_safe;
static bool has_forgotten_ring; /* A fleet has had more unfinished changes than it keeps. */

void harm_note_hints_are_safe(void)
{
    are_hints_safe = true;
}

void harm_doubt_all_keys(size_t server)
{
    doubted = set_with(doubted, server);
}

void harm_note_lost_description(size_t server)
{
    KEYS_EACH (key, KEY_CONSTANT)
        key->in_doubt = set_with(key->in_doubt, server);
}

/* Invalidations */

/* The list ends where enough servers have been healthy throughout. Zones can reach further. */
static bool may_lack_hints(struct key *key, size_t absent)
{
    size_t list[MOST_SERVERS], healthy = 0;
    size_t count = ring_list(rings_wanted(), slice_of(key->name), list, MOST_SERVERS);
    bool takes_any = !server_lists_keys(absent) || plan.zones > 0;
    ARRAY_EACH (server, list, count) {
        if (*server != absent && outages_may_lose_hints(absent, *server))
            return true;
        healthy += !outages_since(set_of(*server), outages_began_at(absent));
        if (healthy == rings_wanted()->replicas && !takes_any)
            break;
    }
    return false;
}

static bool is_in_doubt(struct key *key, size_t server)
{
    return !are_hints_safe && outages_since(set_of(server), time_now()) &&
           (plan_has(TOGGLE(FEW_HINTS)) || may_lack_hints(key, server));
}

/* A quarantine outlasts its outage, until a scan has had its turn. */
static void watch_doubts(void *unused)
{
    for (;; thread_sleep(POLL_PERIOD)) {
        struct server_set troubled = {0}, recovering = {0};
        has_forgotten_ring |=
            rings_in_play(RECORD_MOST_FORMERS + 1) != NULL && record_must_forget_ring();
        for (size_t server = 0; server < plan.servers; server++) {
            if (outages_since(set_of(server), time_now()))
                troubled = set_with(troubled, server);
            if (outages_since(set_of(server), time_ago(LONGEST_QUARANTINE)) ||
                (plan_has(TOGGLE(NO_FLUSH)) && !server_lists_keys(server)))
                recovering = set_with(recovering, server);
        }
        KEYS_EACH (key, KEY_CONSTANT) {
            key->in_doubt = set_common(key->in_doubt, recovering);
            SET_EACH (server, set_minus(set_common(key_servers(key), troubled), key->in_doubt))
                key->in_doubt =
                    is_in_doubt(key, server) ? set_with(key->in_doubt, server) : key->in_doubt;
        }
    }
}

void harm_init(void)
{
    thread_start(NULL, watch_doubts, NULL);
}

static bool may_invalidate(struct key *key, size_t server)
{
    uint64_t first_change = rings_first_change();
    if (operation_flush_since(0) || set_has(doubted, server) || has_forgotten_ring)
        return true;
    /* It may have been left with items that have since been written elsewhere, or lost a mark. */
    if (first_change != NEVER &&
        (outages_since(set_of(server), first_change) || outages_loss_since(server, first_change) ||
         plan_has(TOGGLE(NO_DUMPS) | TOGGLE(NO_EVICTIONS))))
        return true;
    return set_has(key->in_doubt, server) || is_in_doubt(key, server);
}

static bool may_be_invalid(struct key *key)
{
    if (has_forgotten_ring)
        return true;
    /* A server that lost its mark may have deleted the item before it lost the key again. */
    SET_EACH (server, key->kind == KEY_CONSTANT ? key_servers(key) : key_past_servers(key)) {
        if (key->kind == KEY_CONSTANT ? may_invalidate(key, server)
                                      : outages_loss_since(server, rings_first_change()))
            return true;
    }
    return false;
}

static bool has_copy(struct key *key)
{
    for (size_t server = 0; server < plan.servers; server++) {
        if (server_has_item(server, slice_of(key->name)))
            return true;
    }
    return false;
}

void harm_check_invalidation(struct key *key, size_t server, size_t proxy, enum removal removal)
{
    bool is_flush = removal == REMOVAL_FLUSHED;
    /* A new owner that has lost its mark deletes a copy, whose original may then be deleted too. */
    if (key->kind == KEY_CONSTANT && !is_flush && rings_changed_since(time_now()) &&
        set_has(ring_replicas(rings_wanted(), slice_of(key->name)), server) &&
        outages_loss_since(server, time_ago(LONGEST_MOVE)))
        key->lost_at = time_now();
    /* A write that a full server has refused its lock may delete its own value. */
    if (key->kind != KEY_CONSTANT || key->write_count == 0 || !set_has(key_servers(key), server) ||
        (!is_flush && has_copy(key)))
        return;
    /* The copy for which the original is deleted may have been evicted meanwhile. */
    bool was_moved = !is_flush && key->lost_at > time_ago(LONGEST_MOVE);
    key->lost_at = time_now();
    if (!was_moved && !may_invalidate(key, server))
        verdict_fail(CHECK_HARM, key, "%s %s %s, though no hint that was lost could have named %s",
                     proxy_name(proxy), is_flush ? "flushed" : "deleted the last copy on",
                     server_name(server), key->name);
}

/* Replies */

/* A proxy that starts knows no server until its configuration endpoint has answered. */
static bool may_lack_servers(const struct operation *operation)
{
    return plan.source == SOURCE_DISCOVER_CLUSTER &&
           proxy_first_command_at(operation->proxy) >= operation->start &&
           outages_since(rings_any_members(), time_ago(plan.refresh_interval + 4 * SECOND));
}

static bool was_unwell(const struct operation *operation)
{
    return operation->is_exempt || may_lack_servers(operation) ||
           operation->process != proxy_process(operation->proxy) ||
           proxy_was_unwell_since(operation->proxy, operation->start);
}

/* A key lock outlives a holder that is killed, paused or cut off, and then holds its key up. */
static bool may_wait(const struct operation *operation)
{
    uint64_t since = operation->start;
    if (operation->key == NULL || operation_flush_since(since))
        return true;
    uint64_t locked_since = since - MIN(since, 4 * plan_patience() + 4 * SECOND);
    bool takes_locks =
        rings_wanted()->replicas > 1 || rings_changed_since(since) || plan_has(TOGGLE(HAND_BACK));
    /* A write may still wait for such a lock after the migration, and reads for that write. */
    PROXIES_EACH (proxy) {
        if ((takes_locks || rings_changed_since(locked_since)) &&
            proxy_was_unwell_since(proxy, locked_since))
            return true;
    }
    if (takes_locks) {
        /* At a distance, the load wants a busy key's lock more often than it can be handed on. */
        if (plan_has(TOGGLE(DISTANCE)) && operation->key->kind != KEY_CONSTANT)
            return true;
        since = locked_since;
    }
    /* A former server that returns may show that a lone proxy's migration is not over after all. */
    if (!plan_has(TOGGLE(FLEET)) &&
        outages_since(set_minus(key_past_servers(operation->key), outages_long_faulty()), since))
        return true;
    return outages_or_delays_since(rings_changed_since(operation->start)
                                       ? key_past_servers(operation->key)
                                       : key_servers(operation->key),
                                   since);
}

static bool healthy_replica_has(const struct operation *read)
{
    struct key *key = read->key;
    size_t troubled = 0, holders = 0;
    SET_EACH (server, key_servers(key)) {
        bool is_out = outages_since(set_of(server), read->start);
        troubled += is_out;
        holders +=
            !is_out && server_has_item(server, slice_of(key->name)) && !may_invalidate(key, server);
    }
    /* A request gives up at its second timeout. */
    return holders > 0 && troubled < 2 && key->stored_at < read->start &&
           !rings_changed_since(read->start) && !plan_has(TOGGLE(HAND_BACK));
}

/* Whether nothing at all has happened to the key since a write that gave it an item. */
static bool is_untouched(const struct operation *read)
{
    struct key *key = read->key;
    const struct operation *write = key->writes[key->write_count - 1];
    if (write->kind == OPERATION_DELETE || !operation_precedes(write, read) ||
        key->deletes_running > 0 || MAX(key->deleted_at, key->lost_at) >= write->start ||
        plan_has(TOGGLE(NO_DUMPS) | TOGGLE(FULL_SERVERS)))
        return false;
    /* A write that is late at the new owner may have deleted the item on the former one. */
    if (key->kind != KEY_CONSTANT && !plan_has(TOGGLE(FLEET)) && rings_changed_since(read->start) &&
        outages_or_delays_since(key_past_servers(key), read->start))
        return false;
    /* An outage costs a constant nothing unless a migration has to give it up. */
    uint64_t since = key->kind == KEY_CONSTANT ? MIN(rings_first_change(), read->start) : 0;
    return !outages_since(key_past_servers(key), since) &&
           (time_now() - read->start < MIN(USUAL_WAIT, 3 * plan_patience()) || !may_wait(read)) &&
           (key->kind == KEY_CONSTANT || !plan_has(TOGGLE(HOT_CACHE)));
}

/* A meta read finds no item on a server that has no meta commands. */
static bool may_not_understand(const struct operation *read)
{
    SET_EACH (server, key_past_servers(read->key)) {
        if (read->kind == OPERATION_META_GET && !server_shows_lifetimes(server))
            return true;
    }
    return false;
}

static bool had_to_hit(const struct operation *read)
{
    return !operation_flush_since(0) && read->key->write_count > 0 && !may_not_understand(read) &&
           ((read->key->kind == KEY_CONSTANT && healthy_replica_has(read)) ||
            (is_untouched(read) && !may_be_invalid(read->key)));
}

/* Replies come in order, and a multi-key get has one. */
static bool pipeline_may_wait(const struct operation *operation)
{
    size_t id = operation->id;
    while (id > 1 && operation_find(id - 1)->pipeline == operation->pipeline)
        id--;
    for (const struct operation *other; (other = operation_find(id)) != NULL; id++) {
        if (other->pipeline != operation->pipeline)
            break;
        if (may_wait(other))
            return true;
    }
    return false;
}

/* Replies come in order, so all of a pipeline waits for any of its reads that may have missed. */
static uint64_t longest_miss_wait(const struct operation *operation)
{
    size_t id = operation->id;
    while (id > 1 && operation_find(id - 1)->pipeline == operation->pipeline)
        id--;
    for (const struct operation *other;
         (other = operation_find(id)) != NULL && other->pipeline == operation->pipeline; id++) {
        if (other->kind <= OPERATION_GAT &&
            (other->key->kind != KEY_CONSTANT || other->result != RESULT_DONE))
            return plan.miss_wait;
    }
    return 0;
}

void harm_check_reply(const struct operation *operation)
{
    struct key *key = operation->key;
    uint64_t waited = time_now() - operation->start;
    bool has_failed = operation->result == RESULT_ERROR && !plan_has(TOGGLE(FULL_SERVERS));
    if (operation->kind == OPERATION_DELETE && operation->end != NEVER) {
        key->deletes_running--;
        key->deleted_at = time_now();
    }
    /* A write that is refused may still invalidate its key. */
    if (operation->result == RESULT_UNSUPPORTED && operation->kind > OPERATION_GAT)
        key->deleted_at = time_now();
    if (key == NULL || key->kind == KEY_PROBE || was_unwell(operation))
        return;
    if (operation->kind <= OPERATION_GAT && operation->result == RESULT_MISS &&
        had_to_hit(operation))
        verdict_fail(CHECK_HARM, key, "%s missed, though nothing had happened to that key",
                     verdict_describe(operation).text);
    /* A command on a key that moves, or is handed back, visits the holders of several layouts. */
    bool may_move = rings_changed_since(operation->start) ||
                    (plan_has(TOGGLE(HAND_BACK)) && outages_since(rings_any_members(), 0));
    size_t layouts = 1 + may_move;
    while (may_move && rings_in_play(layouts) != NULL)
        layouts++;
    bool is_late = waited > USUAL_WAIT * layouts + longest_miss_wait(operation);
    if ((has_failed || is_late) && !pipeline_may_wait(operation))
        verdict_fail(CHECK_HARM, key, "%s %s after %.3f s, though its servers were healthy",
                     verdict_describe(operation).text, has_failed ? "failed" : "was answered",
                     in_seconds(waited));
}
