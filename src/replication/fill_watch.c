#include "replication/fill_watch.h"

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

static enum fill_state state_in(const struct reply *reply, const struct topology *topology)
{
    if (reply == NULL || reply->kind != REPLY_VALUE)
        return FILL_NEEDED;
    struct fill_mark mark = fill_mark_parse(reply);
    bool waits =
        mark.not_before > (uint64_t)time(NULL) || (mark.awaits_servers && !are_all_up(topology));
    return mark.is_complete ? FILL_COMPLETE : waits ? FILL_WAITING : FILL_NEEDED;
}

static void on_mark_read(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct fill_watch *watch = message->context;
    struct server *server = message->server;
    const struct topology *topology = thread_of(watch)->topology;
    const struct topology_server *entry = topology_entry_of(topology, server);
    server->fill.found = state_in(reply, topology);
    if (entry == NULL || entry->refill_pool == NULL)
        server->fill.is_being_read = false;
    else if (outcome == OUTCOME_ANSWERED && server->fill.found == FILL_NEEDED)
        send_classic(watch, server, VERB_GET, fill_lease_key(pool_mark_owner(entry->refill_pool)),
                     on_lease_read);
    else
        conclude(watch, server, outcome);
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
    send_classic(watch, entry->server, VERB_GET, fill_mark_key(pool_mark_owner(entry->refill_pool)),
                 on_mark_read);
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
    fill->must_unmark = false;
    while (fill_take_from_backlog(fill, storage).length > 0)
        fill->unfinished--;
    send_classic(watch, entry->server, VERB_DELETE,
                 fill_mark_key(pool_mark_owner(entry->refill_pool)), on_unmarked);
}

static void on_copied(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct server *server = message->context;
    if (outcome != OUTCOME_ANSWERED) {
        fill_add_to_backlog(&server->fill, message->key);
        server->fill.retry_at = clock_milliseconds() + RETRY_MS;
    }
    server->fill.unfinished--;
    server_release(server);
}

/* A refill can wait for a server, and learns lifetimes from key dumps. */
static bool needs_refill(struct fill_watch *watch, const struct server *server, struct slice key)
{
    struct holders holders;
    backends_find_holders(watch->replicator->backends, &holders, thread_of(watch)->topology, key,
                          false);
    HOLDERS_EACH (holder, &holders) {
        if (holder->role == ROLE_REPLICA && holder->is_live && holder->server != server &&
            server_has(holder->server, FEATURE_META))
            return false;
    }
    return true;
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
        if (needs_refill(watch, server, key))
            server->fill.must_unmark = true;
        refill_key(watch->replicator, key, server, NULL, on_copied, server_retain(server));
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
    bool has_backlog = false;
    ARRAY_EACH (entry, topology->servers, topology->server_count) {
        const struct fill *fill = &entry->server->fill;
        if (entry->refill_pool == NULL || entry->server->state != SERVER_UP)
            continue;
        if (fill->must_unmark)
            unmark(watch, entry);
        if (fill_state(fill) == FILL_UNKNOWN && can_be_read(entry))
            read_mark(watch, entry);
        if (fill->unfinished > 0)
            copy_backlog(watch, entry);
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
