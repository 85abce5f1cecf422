#include "replication/fill_watch.h"

#include "backend/backlog.h"
#include "backend/own_commands.h"
#include "protocol/fill_mark.h"
#include "replication/refill.h"

#define PERIOD_MS 250
#define BACKLOG_PERIOD_MS 10
#define RETRY_MS 100
#define TURN_MS 500
#define NANOSECONDS UINT64_C(1000000000)

static struct thread_context *thread_of(const struct fill_watch *watch)
{
    return watch->replicator->thread;
}

static void send_classic(struct fill_watch *watch, struct server *server, enum verb verb,
                         struct fill_key key, message_callback *done)
{
    backends_send(watch->replicator->backends, server,
                  own_classic(&thread_of(watch)->loop.blocks, verb, slice_of(key.text), 0, 0), done,
                  watch);
}

/* Reading marks */

static bool are_all_up(const struct topology *topology)
{
    ARRAY_EACH (entry, topology->servers, topology->server_count) {
        if (entry->refill_pool != NULL && entry->server->state != SERVER_UP)
            return false;
    }
    return true;
}

static void conclude(struct fill_watch *watch, struct server *server, enum outcome outcome)
{
    struct thread_context *thread = thread_of(watch);
    struct fill *fill = &server->fill;
    fill->is_being_read = false;
    if (outcome != OUTCOME_ANSWERED)
        return;
    bool is_complete = fill->found == FILL_COMPLETE;
    if (is_complete && fill->doubts_asked == fill->doubts) {
        fill->was_disrupted = false;
        server->refills_until = 0;
    } else if (!is_complete && fill->state == FILL_COMPLETE) {
        topology_open_refill_window(thread->topology, server);
    }
    fill->state = fill->found;
    fill->doubts_settled = fill->doubts_asked;
    if (fill->found == FILL_NEEDED)
        thread->cluster->want_refill(thread->cluster->refill_context);
}

static void on_lease_read(struct message *message, enum outcome outcome, const struct reply *reply)
{
    if (reply != NULL && reply->kind == REPLY_VALUE)
        message->server->fill.found = FILL_RUNNING;
    conclude(message->context, message->server, outcome);
}

/* Returns the entry of a server whose mark is still wanted. Otherwise ends the reading. */
static const struct topology_server *go_on_reading(struct fill_watch *watch, struct server *server,
                                                   enum outcome outcome)
{
    const struct topology_server *entry = topology_entry_of(thread_of(watch)->topology, server);
    server->fill.is_being_read =
        outcome == OUTCOME_ANSWERED && entry != NULL && entry->refill_pool != NULL;
    return server->fill.is_being_read ? entry : NULL;
}

static void seek_lease(struct fill_watch *watch, const struct topology_server *entry)
{
    entry->server->fill.found = FILL_NEEDED;
    send_classic(watch, entry->server, VERB_GET,
                 fill_lease_key(pool_mark_owner(entry->refill_pool)), on_lease_read);
}

static void on_backlog_read(struct message *message, enum outcome outcome,
                            const struct reply *reply)
{
    const struct topology_server *entry = go_on_reading(message->context, message->server, outcome);
    message->server->fill.found = FILL_BACKLOG;
    if (entry != NULL && reply != NULL)
        conclude(message->context, message->server, outcome);
    else if (entry != NULL)
        seek_lease(message->context, entry);
}

/* The signs of backlogs that have ended would otherwise pile up. */
static void drop_signs(struct fill_watch *watch, const struct message *read,
                       const struct reply *reply, const struct fill_mark *mark)
{
    char text[FILL_MARK_LIMIT];
    backends_send(watch->replicator->backends, read->server,
                  own_store(&thread_of(watch)->loop.blocks, VERB_CAS, read->key, 0,
                            cas_in_reply(reply), fill_mark_put(text, mark)),
                  NULL, NULL);
}

static void on_mark_read(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct fill_watch *watch = message->context;
    struct server *server = message->server;
    const struct topology_server *entry = go_on_reading(watch, server, outcome);
    if (entry == NULL)
        return;
    bool is_hit = reply != NULL && reply->kind == REPLY_VALUE;
    struct fill_mark mark = is_hit ? fill_mark_parse(reply) : (struct fill_mark){0};
    bool covers = fill_mark_covers(&mark, entry->refill_pool->ring_id);
    bool waits = mark.not_before > (uint64_t)time(NULL) ||
                 (mark.awaits_servers && !are_all_up(thread_of(watch)->topology));
    server->fill.found = covers ? FILL_COMPLETE : FILL_WAITING;
    if (covers && mark.backlogs > 0)
        send_classic(watch, server, VERB_GET, fill_backlog_key(pool_mark_owner(entry->refill_pool)),
                     on_backlog_read);
    else if (covers || waits)
        conclude(watch, server, outcome);
    else
        seek_lease(watch, entry);
    if (mark.has_signs && mark.backlogs == 0)
        drop_signs(watch, message, reply, &mark);
}

static bool can_be_read(const struct topology_server *entry)
{
    return entry->refill_pool != NULL && entry->server->state == SERVER_UP &&
           !entry->server->fill.is_being_read;
}

static void read_mark(struct fill_watch *watch, const struct topology_server *entry)
{
    struct fill *fill = &entry->server->fill;
    fill->is_being_read = true;
    fill->doubts_asked = fill->doubts;
    send_classic(watch, entry->server, VERB_GETS,
                 fill_mark_key(pool_mark_owner(entry->refill_pool)), on_mark_read);
}

static void read_in_turn(struct fill_watch *watch, const struct topology *topology)
{
    bool skips_complete = watch->reads++ % 2;
    for (size_t tried = 0; tried < topology->server_count; tried++) {
        const struct topology_server *entry =
            &topology->servers[watch->next[skips_complete]++ % topology->server_count];
        if (can_be_read(entry) && !(skips_complete && entry->server->fill.state == FILL_COMPLETE)) {
            read_mark(watch, entry);
            return;
        }
    }
}

/* Backlogs */

static void on_unmarked(struct message *message, enum outcome outcome, const struct reply *reply)
{
    if (outcome != OUTCOME_ANSWERED)
        message->server->fill.must_unmark = true;
    message->server->fill.unfinished--;
}

static void unmark(struct fill_watch *watch, const struct topology_server *entry)
{
    struct fill *fill = &entry->server->fill;
    char storage[UINT8_MAX];
    fill->was_disrupted = true;
    fill_doubt(fill);
    fill->unfinished++;
    fill->must_unmark = fill->is_announced = false;
    while (fill_take_from_backlog(fill, storage).length > 0)
        fill->unfinished--;
    backends_send(watch->replicator->backends, entry->server,
                  backlog_unmark(&thread_of(watch)->loop.blocks, entry), on_unmarked, watch);
}

static void on_copied(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct server *server = message->context;
    /* A refill knows how to wait for a server that is full. */
    if (outcome == OUTCOME_NO_QUORUM) {
        server->fill.must_unmark = true;
    } else if (outcome != OUTCOME_ANSWERED) {
        fill_add_to_backlog(&server->fill, message->key);
        server->fill.retry_at = clock_milliseconds() + RETRY_MS;
    }
    server->fill.unfinished--;
    server_release(server);
}

/* A refill can wait for a server, and learns lifetimes from key dumps. */
static bool needs_refill(struct fill_watch *watch, const struct server *server, pool_scope scope,
                         struct slice key)
{
    struct holders holders;
    backends_find_holders(watch->replicator->backends, &holders, thread_of(watch)->topology, scope,
                          key, false);
    bool has_source = false;
    HOLDERS_EACH (holder, &holders) {
        if (holder->role != ROLE_REPLICA || !holder->is_live || holder->server == server)
            continue;
        /* The item is copied from the first that has it, even if a later one shows lifetimes. */
        if (!server_has(holder->server, FEATURE_META))
            return true;
        has_source = true;
    }
    return !has_source;
}

static void copy_backlog(struct fill_watch *watch, const struct topology_server *entry)
{
    struct server *server = entry->server;
    uint64_t now = clock_nanoseconds();
    watch->copy_due = MAX(watch->copy_due, now - 2 * BACKLOG_PERIOD_MS * (NANOSECONDS / SECOND_MS));
    while (watch->copy_due <= now && replicator_has_room(watch->replicator) &&
           clock_milliseconds() >= server->fill.retry_at && !server->fill.must_unmark &&
           !refill_is_barred(entry->refill_pool, server)) {
        char storage[UINT8_MAX];
        struct slice key = fill_take_from_backlog(&server->fill, storage);
        if (key.length == 0)
            return;
        watch->copy_due += NANOSECONDS / thread_of(watch)->settings->migration_rate;
        pool_scope scope;
        if (holders_count_scopes(thread_of(watch)->topology, server, key, &scope) == 0) {
            server->fill.unfinished--;
            continue;
        }
        if (needs_refill(watch, server, scope, key))
            server->fill.must_unmark = true;
        refill_key(watch->replicator, scope, key, server, NULL, on_copied, server_retain(server));
    }
}

static void on_backlog_ended(struct message *message, enum outcome outcome,
                             const struct reply *reply)
{
    fill_doubt(&message->server->fill);
    message->server->fill.unfinished--;
}

static void show_backlog(struct fill_watch *watch, const struct topology_server *entry)
{
    struct backends *backends = watch->replicator->backends;
    struct blocks *blocks = &thread_of(watch)->loop.blocks;
    struct fill *fill = &entry->server->fill;
    if (fill->unfinished == 0 && atomic_exchange(&fill->is_announced, false)) {
        /* A key that was added just now has found the backlog announced. */
        if (fill->unfinished++ > 0)
            fill->must_unmark = true;
        backends_send(backends, entry->server, backlog_end(blocks, entry), on_backlog_ended, NULL);
    } else if (fill->is_announced && clock_milliseconds() - fill->renewed_at >= SECOND_MS) {
        fill->renewed_at = clock_milliseconds();
        backends_send(backends, entry->server, backlog_renew(blocks, entry), NULL, NULL);
    }
}

/* Running */

void fill_watch_run(struct fill_watch *watch)
{
    struct thread_context *thread = thread_of(watch);
    if (!thread->topology->has_refill || thread->loop.stopping)
        return;
    /* A message that is lost can make the worker adopt another topology. */
    struct topology *topology = topology_retain(thread->topology);
    bool has_backlog = false, is_new_ring = topology->ring_version != watch->ring_version;
    watch->ring_version = topology->ring_version;
    ARRAY_EACH (entry, topology->servers, topology->server_count) {
        struct fill *fill = &entry->server->fill;
        if (is_new_ring)
            fill_doubt(fill);
        if (entry->refill_pool == NULL || entry->server->state != SERVER_UP)
            continue;
        if (fill->must_unmark)
            unmark(watch, entry);
        if (fill_state(fill) == FILL_UNKNOWN && can_be_read(entry))
            read_mark(watch, entry);
        if (fill->unfinished > 0)
            copy_backlog(watch, entry);
        show_backlog(watch, entry);
        has_backlog |= fill->unfinished > 0;
    }
    if (clock_milliseconds() - watch->read_at + PERIOD_MS / 2 >= TURN_MS) {
        watch->read_at = clock_milliseconds();
        read_in_turn(watch, topology);
    }
    timer_start(&watch->timer, has_backlog ? BACKLOG_PERIOD_MS : PERIOD_MS);
    topology_release(topology);
}

static void on_timer(struct timer *timer)
{
    fill_watch_run(CONTAINER_OF(timer, struct fill_watch, timer));
}

void fill_watch_init(struct fill_watch *watch, struct replicator *replicator)
{
    *watch = (struct fill_watch){replicator, .read_at = clock_milliseconds()};
    watch->next[0] = hash_mix(replicator->thread->cluster->seed) >> 32;
    timer_init(&watch->timer, &replicator->thread->loop, on_timer);
}

void fill_watch_stop(struct fill_watch *watch)
{
    timer_stop(&watch->timer);
}
