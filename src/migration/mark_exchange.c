#include "migration/mark_exchange.h"

#include <stdlib.h>

#include "backend/own_commands.h"
#include "protocol/cas.h"

#define MOST_ATTEMPTS 4

/* It may outlive a cancelled job, so it has its own copy of all that the worker uses. */
struct exchange {
    _Atomic unsigned references; /* The job and the worker each hold one. */
    sem_t finished;
    struct replicator *replicator;
    size_t outstanding;
    enum mark_condition condition;
    struct slice value; /* It is empty if the marks are read. */
    char text[FILL_MARK_LIMIT];
    size_t count;
    struct part {
        struct exchange *exchange;
        struct server *server; /* One reference, or NULL. */
        uint64_t owner;
        unsigned attempts;
        struct found_mark found;
    } parts[];
};

static void release(struct exchange *exchange)
{
    if (--exchange->references > 0)
        return;
    ARRAY_EACH (part, exchange->parts, exchange->count) {
        if (part->server != NULL)
            server_release(part->server);
    }
    sem_destroy(&exchange->finished);
    free(exchange);
}

/* These run on the worker's thread. */

static void count_done(struct exchange *exchange)
{
    if (--exchange->outstanding > 0)
        return;
    sem_post(&exchange->finished);
    release(exchange);
}

static void ask(struct part *part, enum verb verb, struct fill_key key, uint64_t cas,
                message_callback *done)
{
    struct exchange *exchange = part->exchange;
    struct blocks *blocks = &exchange->replicator->thread->loop.blocks;
    exchange->outstanding++;
    backends_send(exchange->replicator->backends, part->server,
                  verbs[verb].syntax == SYNTAX_STORAGE
                      ? own_store(blocks, verb, slice_of(key.text), 0, cas, exchange->value)
                      : own_classic(blocks, verb, slice_of(key.text), 0, 0),
                  done, part);
}

static bool is_hit(const struct reply *reply)
{
    return reply != NULL && reply->kind == REPLY_VALUE;
}

static void on_read(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct part *part = message->context;
    struct found_mark *found = &part->found;
    if (outcome != OUTCOME_ANSWERED) {
        found->status = MARK_FAILED;
    } else if (slice_equal(message->key, slice_of(fill_lease_key(part->owner).text))) {
        found->has_lease = is_hit(reply);
    } else if (slice_equal(message->key, slice_of(fill_backlog_key(part->owner).text))) {
        found->has_backlog = is_hit(reply);
    } else if (is_hit(reply)) {
        found->exists = true;
        found->digest = hash_of(HASH_XXH3, slice_after(reply_bytes(reply), reply->line.length)) | 1;
        found->mark = fill_mark_parse(reply);
        found->mark.done.length = MIN(found->mark.done.length, sizeof found->done);
        slice_put(found->done, found->mark.done);
    }
    count_done(part->exchange);
}

static void read_mark(struct part *part)
{
    part->found.status = MARK_DONE;
    ask(part, VERB_GET, fill_mark_key(part->owner), 0, on_read);
    ask(part, VERB_GET, fill_lease_key(part->owner), 0, on_read);
    ask(part, VERB_GET, fill_backlog_key(part->owner), 0, on_read);
}

static void store_mark(struct part *part);

/* The sign of a backlog may have been added since the mark was read. */
static void on_stored(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct part *part = message->context;
    if (reply != NULL && reply->kind == REPLY_EXISTS && ++part->attempts < MOST_ATTEMPTS)
        store_mark(part);
    else if (reply != NULL && (reply->kind == REPLY_STORED || reply_is(reply, REPLY_ERRORS)))
        part->found.status = reply->kind == REPLY_STORED ? MARK_DONE : MARK_REFUSED;
    count_done(part->exchange);
}

static void on_reread(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct part *part = message->context;
    if (is_hit(reply) && fill_mark_parse(reply).ring != 0)
        ask(part, cas_in_reply(reply) != 0 ? VERB_CAS : VERB_REPLACE, fill_mark_key(part->owner),
            cas_in_reply(reply), on_stored);
    count_done(part->exchange);
}

static void store_mark(struct part *part)
{
    enum mark_condition condition = part->exchange->condition;
    if (condition == MARK_IF_UNDER_WAY)
        ask(part, VERB_GETS, fill_mark_key(part->owner), 0, on_reread);
    else
        ask(part, condition == MARK_IF_MISSING ? VERB_ADD : VERB_REPLACE,
            fill_mark_key(part->owner), 0, on_stored);
}

static void receive(void *payload)
{
    struct exchange *exchange = *(struct exchange **)payload;
    exchange->outstanding = 1;
    ARRAY_EACH (part, exchange->parts, exchange->count) {
        if (part->server != NULL && exchange->value.length > 0)
            store_mark(part);
        else if (part->server != NULL)
            read_mark(part);
    }
    count_done(exchange);
}

/* These run on the job's thread. */

static struct exchange *create(const struct transfer *transfer, const struct found_mark *marks,
                               size_t count)
{
    struct exchange *exchange = memory_zeroed(1, sizeof *exchange + count * sizeof(struct part));
    exchange->references = 2;
    exchange->replicator = transfer->replicator;
    exchange->count = count;
    sem_init(&exchange->finished, 0, 0);
    for (size_t index = 0; index < count; index++) {
        const struct topology_server *entry = marks[index].entry;
        if (entry != NULL)
            exchange->parts[index] = (struct part){exchange, server_retain(entry->server),
                                                   pool_mark_owner(entry->refill_pool)};
    }
    return exchange;
}

static void run(struct exchange *exchange, const struct transfer *transfer, struct lease *lease,
                struct found_mark *marks)
{
    loop_post(&exchange->replicator->thread->loop, receive, &exchange, sizeof(struct exchange *));
    bool has_finished = transfer_wait(transfer, &exchange->finished, lease);
    for (size_t index = 0; index < exchange->count; index++) {
        const struct topology_server *entry = marks[index].entry;
        marks[index] = has_finished ? exchange->parts[index].found : (struct found_mark){0};
        marks[index].entry = entry;
        marks[index].mark.done.data = marks[index].done;
    }
    release(exchange);
}

void marks_read(const struct transfer *transfer, struct lease *lease, struct found_mark *marks,
                size_t count)
{
    run(create(transfer, marks, count), transfer, lease, marks);
}

void marks_store(const struct transfer *transfer, struct lease *lease, struct found_mark *marks,
                 size_t count, enum mark_condition condition, const struct fill_mark *mark)
{
    struct exchange *exchange = create(transfer, marks, count);
    exchange->condition = condition;
    exchange->value = fill_mark_put(exchange->text, mark);
    run(exchange, transfer, lease, marks);
}
