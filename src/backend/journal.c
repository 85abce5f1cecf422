#include "backend/journal.h"

#include "backend/own_commands.h"
#include "protocol/fleet_items.h"

#define OPENING_PATIENCE_MS (2 * SECOND_MS)
#define PROBE_SPACING_MS 50

enum hint_state {
    HINT_UNSENT,   /* It needs an outage. */
    HINT_APPENDED, /* The gate is still to be read. */
    HINT_CHECKING,
    HINT_DONE,
    HINT_NEEDLESS, /* One of the two servers has left the fleet since the write was routed. */
};

enum hint_kind {
    HINT_ON_STAND_IN,
    HINT_ON_PRIMARY, /* The absent server has no stand-in. */
    HINT_OF_GATE,    /* Nothing is appended, but a copy (replication/copying.h) must find a gate. */
};

/* The hint for one absent server on one other. */
struct journal_hint {
    struct journal_entry entry;
    struct journal_write *write;
    struct outage_choice outage;
    enum hint_state state;
    enum hint_kind kind;
};

struct journal_write {
    struct hint_traffic traffic;
    struct journal *journal;
    struct topology *topology; /* One reference, which keeps the servers alive. */
    journal_callback *done;    /* It is set while a check runs. */
    void *context;
    uint64_t fleet;
    uint64_t deadline;
    uint64_t sync;      /* The value of `syncs_done` that it waits for. */
    uint64_t least_age; /* That of an outage in which the value may live long. */
    uint32_t lifetime;
    bool is_given_up; /* It has found no room for a gate, or has run out of time. */
    bool is_late;
    bool only_checks;
    bool is_long_lived; /* What was sent before the running check may outlast a second. */
    bool has_ended;
    struct slice key;
    char key_bytes[KEY_MAX_LENGTH];
    size_t count;
    struct journal_hint hints[];
};

static struct thread_context *thread_of(const struct journal_write *write)
{
    return write->journal->backends->thread;
}

static struct blocks *blocks_of(const struct journal_hint *hint)
{
    return &thread_of(hint->write)->loop.blocks;
}

/* Returns the hint of a message that was sent for its entry. */
static struct journal_hint *hint_of(const struct message *message)
{
    return CONTAINER_OF(message->context, struct journal_hint, entry);
}

/* Hints */

static struct outage_choice choose(const struct journal_hint *hint, uint64_t fleet)
{
    return outages_choose(&hint->entry.absent->outages, fleet, hint->entry.place->shared_id,
                          hint->kind != HINT_OF_GATE);
}

/*
 * If the hint is lost, its key is put in quarantine only if every server that the write goes past
 * has had an outage at the same time. So one that is journalled again asks for those too.
 */
static bool are_outages_open(const struct journal_write *write)
{
    bool are_open = true;
    ARRAY_EACH (hint, write->hints, write->count) {
        if (hint->state != HINT_NEEDLESS &&
            outages_facts(&hint->entry.absent->outages, write->fleet).newest == 0)
            are_open &= choose(hint, write->fleet).is_needless;
    }
    return are_open;
}

static void append(struct journal_hint *hint)
{
    struct outage_choice choice = choose(hint, hint->write->fleet);
    if (choice.is_needless ||
        (hint->kind == HINT_OF_GATE && !outages_have_fleet(&hint->entry.place->outages))) {
        hint->state = HINT_NEEDLESS;
        return;
    }
    /* Another proxy may yet overwrite the key on the absent server, and then lose that too. */
    if (choice.age < hint->write->least_age && hint->kind == HINT_ON_STAND_IN)
        hint->write->lifetime = 1;
    /* No journal will be created on a server that is down, so it is no use waiting for one. */
    if (choice.id == 0 && hint->entry.place->state == SERVER_DOWN)
        hint->write->traffic.lost_place = hint->entry.place;
    /* A write that waited for room would keep the absent server from returning. */
    if (choice.id == 0 && clock_milliseconds() < hint->entry.place->outages.full_until)
        hint->write->is_given_up = true;
    if (choice.id == 0 || (hint->outage.id != 0 && !are_outages_open(hint->write))) {
        cluster_wake_fleets(thread_of(hint->write)->cluster);
        return;
    }
    hint->outage = choice;
    hint->state = HINT_APPENDED;
    if (hint->kind == HINT_OF_GATE)
        return;
    struct journal_write *write = hint->write;
    size_t most_hints = thread_of(write)->settings->max_hints / write->topology->server_count;
    segments_append(&write->journal->segments, &hint->entry,
                    (struct journal_order){write->fleet, choice.id, write->key, most_hints});
}

static void on_gate_read(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct journal_hint *hint = hint_of(message);
    /* A gate that its sweep could not reach is only shut in the record. */
    bool is_open =
        reply != NULL && reply->kind == REPLY_VALUE &&
        journal_gate_is_open(reply_value(reply), hint->outage.gate_token) &&
        outages_facts(&hint->entry.absent->outages, hint->write->fleet).newest == hint->outage.id;
    if (outcome == OUTCOME_ANSWERED && !is_open)
        outages_drop_place(&hint->entry.absent->outages, hint->outage,
                           hint->entry.place->shared_id);
    /* Other proxies may be using the absent server again, so the value may last only a second. */
    if (outcome == OUTCOME_ANSWERED && !is_open && hint->kind == HINT_ON_STAND_IN &&
        hint->write->is_long_lived)
        segments_send(&hint->entry, own_delete(blocks_of(hint), hint->write->key),
                      segments_on_done);
    bool is_done = is_open && segments_confirm(&hint->write->journal->segments, &hint->entry);
    hint->state = is_done ? HINT_DONE : HINT_UNSENT;
    segments_on_done(message, outcome, reply);
}

/* If that gate was evicted, no copy would find it. */
static void on_bare_gate_read(struct message *message, enum outcome outcome,
                              const struct reply *reply)
{
    struct journal_hint *hint = hint_of(message);
    if (outcome == OUTCOME_ANSWERED && reply == NULL)
        outages_drop_place(&hint->entry.absent->outages, hint->outage,
                           hint->entry.place->shared_id);
    hint->state = reply != NULL ? HINT_DONE : HINT_UNSENT;
    segments_on_done(message, outcome, reply);
}

/* The course of a write */

/* Returns whether every hint is done. */
static bool send_what_is_due(struct journal_write *write)
{
    bool is_done = thread_of(write)->cluster->fleets.syncs_done >= write->sync;
    ARRAY_EACH (hint, write->hints, write->count) {
        if (hint->kind == HINT_OF_GATE && hint->state != HINT_NEEDLESS &&
            outages_facts(&hint->entry.absent->outages, write->fleet).newest != hint->outage.id)
            hint->state = HINT_UNSENT;
        write->is_late |= hint->state == HINT_UNSENT;
        if (hint->state == HINT_UNSENT && write->only_checks)
            continue;
        if (hint->state == HINT_UNSENT)
            append(hint);
        is_done &= hint->state >= HINT_DONE;
        if (hint->state != HINT_APPENDED)
            continue;
        hint->state = HINT_CHECKING;
        segments_send(
            &hint->entry,
            own_classic(blocks_of(hint), VERB_GET, FLEET_KEY("gate", hint->outage.id), 0, 0),
            hint->kind == HINT_OF_GATE ? on_bare_gate_read : on_gate_read);
    }
    return is_done;
}

static size_t size_for(size_t count)
{
    return sizeof(struct journal_write) + count * sizeof(struct journal_hint);
}

static void destroy(struct journal_write *write)
{
    topology_release(write->topology);
    write->journal->writes--;
    blocks_give(&thread_of(write)->loop.blocks, write, size_for(write->count));
}

static bool has_failed(const struct journal_write *write)
{
    return write->is_given_up || write->traffic.lost_place != NULL;
}

static void call_back(struct journal_write *write)
{
    journal_callback *done = write->done;
    write->done = NULL;
    if (write->sync != 0)
        journal_end(write);
    done(write->context, has_failed(write) ? JOURNAL_FAILED
                         : write->is_late  ? JOURNAL_LATE
                                           : JOURNAL_DONE);
}

static void advance(struct task *task)
{
    struct journal_write *write = CONTAINER_OF(task, struct journal_write, traffic.task);
    struct loop *loop = &thread_of(write)->loop;
    if (write->traffic.outstanding > 0 || (write->done == NULL && !write->has_ended))
        return;
    if (write->has_ended) {
        destroy(write);
    } else if (has_failed(write) || send_what_is_due(write)) {
        call_back(write);
    } else if (write->traffic.outstanding == 0) {
        write->is_given_up |= loop->stopping || clock_milliseconds() >= write->deadline;
        loop_defer_patiently(loop, task);
    }
}

uint64_t journal_patience(const struct pool_config *pool)
{
    return 2 * pool_patience(pool) + OPENING_PATIENCE_MS;
}

static struct journal_write *create(struct journal *journal, struct topology *topology,
                                    const struct pool_config *pool, size_t count)
{
    struct journal_write *write =
        blocks_take(&journal->backends->thread->loop.blocks, size_for(count));
    journal->writes++;
    journal->used_at = clock_milliseconds();
    *write = (struct journal_write){
        {journal->backends, {.run = advance}},
        journal,
        topology_retain(topology),
        .fleet = pool->fleet_id,
        .deadline = journal->used_at + journal_patience(pool),
        .lifetime = (uint32_t)(pool->failover_ttl / SECOND_MS),
        .count = count,
    };
    return write;
}

/* A hint goes to each stand-in for the absent server, or else to the primary. */
static enum hint_kind kind_of(const struct holders *holders, const struct holder *absent,
                              const struct holder *place)
{
    if (place > absent && place->role == ROLE_STAND_IN)
        return HINT_ON_STAND_IN;
    for (const struct holder *later = absent; later < holders->list + holders->count; later++) {
        if (later->is_live && later->role == ROLE_STAND_IN)
            return HINT_OF_GATE;
    }
    return place == holders->primary ? HINT_ON_PRIMARY : HINT_OF_GATE;
}

/* Runs the statement that follows for each holder that is out, with each that is live. */
#define PAIRS_EACH(absent, place, holders) \
    HOLDERS_EACH (absent, holders)         \
        HOLDERS_EACH (place, holders)      \
            if (!absent->is_live && place->is_live)

static struct journal_hint hint_for(const struct holders *holders, const struct holder *absent,
                                    const struct holder *place)
{
    return (struct journal_hint){{NULL, absent->server, place->server},
                                 .kind = kind_of(holders, absent, place)};
}

static size_t count_hints(const struct holders *holders)
{
    size_t live = 0;
    HOLDERS_EACH (holder, holders)
        live += holder->is_live;
    return live * (holders->count - live);
}

bool journal_is_needed(const struct holders *holders)
{
    return holders->pool->fleet != NULL && holders->primary != NULL && count_hints(holders) > 0;
}

/* No gate is made on a server that is silent too, and no waiting write would find that out. */
static void probe_places(struct journal *journal, const struct holders *holders)
{
    uint64_t now = clock_milliseconds();
    if (now - journal->probed_at < PROBE_SPACING_MS)
        return;
    journal->probed_at = now;
    HOLDERS_EACH (place, holders) {
        if (place->is_live)
            backends_probe_if_idle(journal->backends, place->server);
    }
}

bool journal_is_ready(struct journal *journal, const struct holders *holders)
{
    bool is_ready = true;
    PAIRS_EACH (absent, place, holders) {
        struct journal_hint hint = hint_for(holders, absent, place);
        struct outage_choice choice = choose(&hint, holders->pool->fleet_id);
        is_ready &= choice.id != 0 || choice.is_needless;
    }
    if (!is_ready) {
        cluster_wake_fleets(journal->backends->thread->cluster);
        probe_places(journal, holders);
    }
    return is_ready;
}

bool journal_lacks_room(const struct holders *holders)
{
    HOLDERS_EACH (place, holders) {
        if (place->is_live && clock_milliseconds() < place->server->outages.full_until)
            return true;
    }
    return false;
}

struct journal_write *journal_begin(struct journal *journal, struct topology *topology,
                                    const struct holders *holders, struct slice key,
                                    bool overwrites)
{
    struct journal_write *write = create(journal, topology, holders->pool, count_hints(holders));
    write->key = slice_between(write->key_bytes, slice_put(write->key_bytes, key));
    /* A touch must not prolong a value of the first second, which may last into the next. */
    write->least_age = overwrites ? FLEET_NOTICE_MS : 2 * FLEET_NOTICE_MS;
    size_t count = 0;
    PAIRS_EACH (absent, place, holders)
        write->hints[count++] = hint_for(holders, absent, place);
    ARRAY_EACH (hint, write->hints, count) {
        hint->write = write;
        hint->entry.traffic = &write->traffic;
        append(hint);
    }
    return write;
}

uint32_t journal_lifetime(const struct journal_write *write)
{
    return write->lifetime;
}

const struct server *journal_lost_place(const struct journal_write *write)
{
    return write->traffic.lost_place;
}

static void check(struct journal_write *write, journal_callback *done, void *context)
{
    write->done = done;
    write->context = context;
    write->is_late = false;
    write->is_long_lived = write->lifetime > 1;
    ARRAY_EACH (hint, write->hints, write->count)
        hint->state = hint->state == HINT_DONE ? HINT_APPENDED : hint->state;
    send_what_is_due(write);
    if (write->traffic.outstanding == 0)
        loop_defer(&thread_of(write)->loop, &write->traffic.task);
}

void journal_check(struct journal_write *write, journal_callback *done, void *context)
{
    write->only_checks = false;
    check(write, done, context);
}

void journal_check_only(struct journal_write *write, journal_callback *done, void *context)
{
    write->only_checks = true;
    check(write, done, context);
}

void journal_end(struct journal_write *write)
{
    write->done = NULL;
    write->has_ended = true;
    task_cancel(&write->traffic.task);
    loop_defer(&thread_of(write)->loop, &write->traffic.task);
}

void journal_await_sync(struct journal *journal, journal_callback *done, void *context)
{
    struct thread_context *thread = journal->backends->thread;
    struct journal_write *write = create(
        journal, thread->topology, topology_pool_of(thread->topology, SCOPE_SHARED, SLICE("")), 0);
    write->sync = ++thread->cluster->fleets.syncs_wanted;
    cluster_wake_fleets(thread->cluster);
    journal_check(write, done, context);
}

void journal_trim(struct journal *journal)
{
    if (journal->writes == 0 && (journal->backends->thread->loop.stopping ||
                                 clock_milliseconds() - journal->used_at >= MINUTE_MS))
        segments_free(&journal->segments);
}
