#include "routing/miss_waits.h"

#include "protocol/fleet_items.h"
#include "routing/miss_lease.h"
#include "routing/router.h"

#define POLL_MS 10
#define MOST_READS 10000
#define MOST_POLLED_KEYS 1000
/* A key that is deleted as soon as it is stored must not keep a read going for ever. */
#define MOST_REREADS 8

#define STORES (REPLY_BIT(REPLY_STORED) | REPLY_BIT(REPLY_META_DONE))

enum wait_state {
    WAIT_CLAIMING,
    WAIT_RESTING,
    WAIT_POLLING,
};

/* It is a block, which ends with the bytes of the server's miss. */
struct held_read {
    struct list node;
    struct request *request;
    uint64_t deadline; /* In milliseconds. */
    enum outcome outcome;
    struct reply miss; /* Its length is 0 if there was no reply. */
    char bytes[];
};

struct wait {
    struct table_entry entry; /* Its hash includes the scope. */
    struct list node;
    struct miss_waits *owner;
    pool_scope scope;
    enum wait_state state;
    struct lease_look look;
    struct list reads;
    uint64_t
        holder; /* The token of the client that is to fill the key, or 0 until that is known. */
    uint64_t deadline; /* That of its lease. */
    /* The primary has an item that is too old to be served, which does not count as the value. */
    bool hides_item;
    uint64_t hidden_cas;
    bool is_polled;
    char key[];
};

static struct thread_context *thread_of(const struct miss_waits *waits)
{
    return waits->router->thread;
}

static struct miss_key key_of(const struct wait *wait)
{
    return (struct miss_key){wait->owner->router->backends, wait->scope, wait->entry.key};
}

static struct held_read *read_at(struct list *node)
{
    return CONTAINER_OF(node, struct held_read, node);
}

static void count(const struct miss_waits *waits, enum counter counter)
{
    counters_increment(thread_of(waits)->counters, counter);
}

/* Letting reads go */

/* Asking again would show the read what its own client has written after it. */
static bool is_overtaken(const struct request *request)
{
    if ((int32_t)(request->pipeline->last_write - request->sequence) <= 0)
        return false;
    for (const struct request *later = request->next; later != NULL; later = later->next) {
        if (request_writes(later) && slice_equal(later->message.key, request->message.key))
            return true;
    }
    return false;
}

static void let_go(struct miss_waits *waits, struct held_read *read, bool has_value)
{
    struct request *request = read->request;
    list_remove(&read->node);
    waits->reads--;
    if (has_value && !is_overtaken(request)) {
        request->rereads++;
        router_resend(request);
    } else {
        request->rereads = MOST_REREADS;
        request->pipeline->answered(request, read->outcome,
                                    read->miss.length > 0 ? &read->miss : NULL);
    }
    blocks_give(&thread_of(waits)->loop.blocks, read, sizeof *read + read->miss.length);
}

/* A read that is sent again may miss at once, and join the wait anew. */
static void let_all_go(struct wait *wait, bool has_value)
{
    struct list reads;
    list_init(&reads);
    list_append_all(&reads, &wait->reads);
    if (has_value && thread_of(wait->owner)->topology->has_hot_cache)
        hot_cache_note_write(&wait->owner->router->hot_cache, wait->entry.key);
    LIST_EACH (node, &reads)
        let_go(wait->owner, read_at(node), has_value);
}

static void note_waiting(struct miss_waits *waits, struct request *request)
{
    if (!request->has_waited)
        count(waits, COUNTER_MISS_WAITS);
    request->has_waited = true;
}

/* Lets those go whose client is to fill the key, and those whose time is up. */
static void review_reads(struct wait *wait, uint64_t now)
{
    bool has_run_out = false;
    LIST_EACH (node, &wait->reads) {
        struct held_read *read = read_at(node);
        bool is_late = now >= MIN(read->deadline, wait->deadline);
        has_run_out |= is_late;
        if (is_late && read->request->has_waited)
            count(wait->owner, COUNTER_MISS_WAITS_EXPIRED);
        if (is_late || read->request->pipeline->token == wait->holder)
            let_go(wait->owner, read, false);
        else if (wait->holder != 0)
            note_waiting(wait->owner, read->request);
    }
    if (has_run_out && wait->holder != 0)
        miss_lease_prolong(key_of(wait));
}

/* The course of a wait */

static void destroy(struct wait *wait)
{
    struct miss_waits *waits = wait->owner;
    waits->polled -= wait->is_polled;
    table_remove(&waits->table, &wait->entry);
    list_remove(&wait->node);
    blocks_give(&thread_of(waits)->loop.blocks, wait, sizeof *wait + wait->entry.key.length);
}

/* The wait may be gone when this returns. Under WAIT_CLAIMING it must have a read. */
static void enter(struct wait *wait, enum wait_state state)
{
    wait->state = state;
    if (state == WAIT_CLAIMING) {
        wait->holder = 0;
        wait->deadline = UINT64_MAX;
        lease_look_send(&wait->look, key_of(wait),
                        read_at(wait->reads.next)->request->pipeline->token);
    } else if (list_is_empty(&wait->reads)) {
        destroy(wait);
    } else if (state == WAIT_POLLING) {
        lease_look_send(&wait->look, key_of(wait), 0);
    }
}

static void begin_polling(struct wait *wait)
{
    struct miss_waits *waits = wait->owner;
    if (wait->is_polled || list_is_empty(&wait->reads))
        return;
    wait->is_polled = waits->polled < MOST_POLLED_KEYS;
    waits->polled += wait->is_polled;
    if (wait->is_polled)
        return;
    LIST_EACH (node, &wait->reads)
        count(waits, COUNTER_MISS_WAITS_REFUSED);
    let_all_go(wait, false);
}

static void follow_lease(struct wait *wait)
{
    const struct lease_look *look = &wait->look;
    uint64_t now = clock_milliseconds();
    uint64_t longest =
        topology_pool_of(thread_of(wait->owner)->topology, wait->scope, wait->entry.key)->miss_wait;
    if (wait->holder != look->holder)
        wait->deadline = now + longest - (look->has_won ? 0 : MIN(look->age, longest));
    wait->holder = look->holder;
    review_reads(wait, now);
    begin_polling(wait);
}

static bool has_value(struct wait *wait)
{
    const struct lease_look *look = &wait->look;
    if (wait->hides_item && wait->hidden_cas == 0)
        wait->hidden_cas = look->item_cas;
    wait->hides_item = false;
    return look->has_item && (wait->hidden_cas == 0 || look->item_cas != wait->hidden_cas);
}

static void on_looked(struct lease_look *look)
{
    struct wait *wait = CONTAINER_OF(look, struct wait, look);
    bool was_claim = wait->state == WAIT_CLAIMING;
    wait->owner->expects_outage |= look->expects_outage;
    if (look->has_failed || wait->owner->is_closed) {
        let_all_go(wait, false);
    } else if (has_value(wait)) {
        /* The value may have come past the proxies, or before this claim. */
        if (look->holder != 0)
            miss_lease_delete(key_of(wait));
        let_all_go(wait, true);
    } else if (look->holder != 0) {
        follow_lease(wait);
    } else if (!was_claim && !list_is_empty(&wait->reads)) {
        enter(wait, WAIT_CLAIMING);
        return;
    }
    enter(wait, WAIT_RESTING);
}

static void on_tick(struct timer *timer)
{
    struct miss_waits *waits = CONTAINER_OF(timer, struct miss_waits, tick);
    uint64_t now = clock_milliseconds();
    backends_refresh(waits->router->backends);
    loop_tick(&thread_of(waits)->loop);
    if (waits->expects_outage)
        cluster_wake_fleets(thread_of(waits)->cluster);
    waits->expects_outage = false;
    LIST_EACH (node, &waits->list) {
        struct wait *wait = CONTAINER_OF(node, struct wait, node);
        review_reads(wait, now);
        if (wait->state == WAIT_RESTING)
            enter(wait, WAIT_POLLING);
    }
    if (!list_is_empty(&waits->list))
        timer_start(timer, POLL_MS);
}

/* Taking answers */

static uint64_t hash_of_key(const struct miss_waits *waits, const struct message *message)
{
    return cluster_hash(thread_of(waits)->cluster, message->key) + message->scope;
}

static struct wait *find(const struct miss_waits *waits, const struct message *message)
{
    struct table_entry *entry =
        table_find(&waits->table, message->key, hash_of_key(waits, message));
    return entry != NULL ? CONTAINER_OF(entry, struct wait, entry) : NULL;
}

static struct wait *create(struct miss_waits *waits, const struct message *message)
{
    struct slice key = message->key;
    struct wait *wait = blocks_take(&thread_of(waits)->loop.blocks, sizeof *wait + key.length);
    *wait = (struct wait){{NULL, {wait->key, key.length}, hash_of_key(waits, message)},
                          .owner = waits,
                          .scope = message->scope,
                          .look.done = on_looked};
    slice_put(wait->key, key);
    list_init(&wait->reads);
    table_add(&waits->table, &wait->entry);
    list_append(&waits->list, &wait->node);
    if (!timer_is_running(&waits->tick))
        timer_start(&waits->tick, POLL_MS);
    return wait;
}

static struct held_read *hold(struct miss_waits *waits, struct request *request,
                              enum outcome outcome, const struct reply *reply)
{
    size_t length = reply != NULL ? reply->length : 0;
    struct held_read *read = blocks_take(&thread_of(waits)->loop.blocks, sizeof *read + length);
    *read = (struct held_read){.request = request, .outcome = outcome};
    if (reply != NULL) {
        read->miss = (struct reply){
            reply->kind, {read->bytes, reply->line.length}, {read->bytes, 0}, length};
        slice_put(read->bytes, reply_bytes(reply));
    }
    waits->reads++;
    return read;
}

static void join(struct miss_waits *waits, struct held_read *read)
{
    struct request *request = read->request;
    struct wait *wait = find(waits, &request->message);
    bool is_first = wait == NULL;
    wait = is_first ? create(waits, &request->message) : wait;
    list_append(&wait->reads, &read->node);
    if (is_first && read->outcome == OUTCOME_OUTDATED && request->rereads > 0) {
        /* The new value is on a stand-in, and counts once this proxy has heard of the outage. */
        wait->deadline = UINT64_MAX;
        enter(wait, WAIT_RESTING);
    } else if (is_first) {
        wait->hides_item = read->outcome == OUTCOME_OUTDATED;
        enter(wait, WAIT_CLAIMING);
    } else if (wait->holder == request->pipeline->token) {
        let_go(waits, read, false);
    } else if (wait->holder != 0) {
        note_waiting(waits, request);
    }
}

/* An mg with N or R has its own way of choosing a client, and one without v will fill nothing. */
static bool asks_for_value(const struct message *message)
{
    if (message->verb != VERB_META_GET || (message->traits & TRAIT_ONCE))
        return message_is_retrieval(message);
    struct slice flags = message_command(message).arguments;
    return meta_find_flag(flags, 'v').length > 0 && meta_find_flag(flags, 'R').length == 0;
}

/* All that a client has sent at once has one wait, also where its keys are asked for in parts. */
static uint64_t deadline_of(struct request *request, uint64_t now, uint32_t elapsed,
                            uint64_t longest)
{
    struct pipeline *pipeline = request->pipeline;
    pipeline->missed_at = pipeline->missed_at != 0 ? pipeline->missed_at : now;
    return (request->rereads > 0 ? MIN(pipeline->missed_at, now - elapsed / 1000)
                                 : pipeline->missed_at) +
           longest;
}

static bool take_miss(struct miss_waits *waits, struct request *request, enum outcome outcome,
                      const struct reply *reply, uint32_t elapsed)
{
    struct thread_context *thread = thread_of(waits);
    const struct message *message = &request->message;
    uint64_t longest = topology_pool_of(thread->topology, message->scope, message->key)->miss_wait;
    if (longest == 0 || request->rereads >= MOST_REREADS || !asks_for_value(message) ||
        is_overtaken(request))
        return false;
    if (waits->reads >= MOST_READS || thread_spare_memory(thread) == 0) {
        count(waits, COUNTER_MISS_WAITS_REFUSED);
        return false;
    }
    uint64_t now = clock_milliseconds(), deadline = deadline_of(request, now, elapsed, longest);
    if (now >= deadline)
        return false;
    if (request->pipeline->token == 0)
        request->pipeline->token = hash_mix(++waits->last_token) | 1;
    struct held_read *read = hold(waits, request, outcome, reply);
    read->deadline = deadline;
    join(waits, read);
    return true;
}

static void take_store(struct miss_waits *waits, const struct message *message)
{
    if (topology_pool_of(thread_of(waits)->topology, message->scope, message->key)->miss_wait == 0)
        return;
    miss_lease_delete((struct miss_key){waits->router->backends, message->scope, message->key});
    struct wait *wait = find(waits, message);
    if (wait != NULL)
        let_all_go(wait, true);
}

bool miss_waits_take(struct miss_waits *waits, struct request *request, enum outcome outcome,
                     const struct reply *reply, uint32_t elapsed)
{
    const struct message *message = &request->message;
    if (reply_is_hit(reply) && request->has_waited)
        count(waits, COUNTER_MISS_WAITS_FILLED);
    if (waits->is_closed || outcome_is_failure(outcome, reply))
        return false;
    if (message->value_length > 0 && reply != NULL && reply_is(reply, STORES))
        take_store(waits, message);
    return (message->traits & TRAIT_FETCHES) && !reply_is_hit(reply) &&
           !fleet_owns_key(message->key) && take_miss(waits, request, outcome, reply, elapsed);
}

void miss_waits_init(struct miss_waits *waits, struct router *router)
{
    waits->router = router;
    waits->last_token = hash_mix(router->thread->cluster->seed + router->thread->index);
    list_init(&waits->list);
    timer_init(&waits->tick, &router->thread->loop, on_tick);
}

void miss_waits_close(struct miss_waits *waits)
{
    waits->is_closed = true;
    timer_stop(&waits->tick);
    LIST_EACH (node, &waits->list) {
        struct wait *wait = CONTAINER_OF(node, struct wait, node);
        let_all_go(wait, false);
        if (wait->state == WAIT_RESTING)
            destroy(wait);
    }
}
