#include "proxy/delivery.h"

#include "protocol/errors.h"
#include "protocol/meta.h"
#include "proxy/hot_cache.h"
#include "proxy/router.h"
#include "proxy/transit.h"

#define ERROR_NO_QUORUM "SERVER_ERROR too few live replicas for the write quorum\r\n"

#define OUTPUT_LIMIT (256 * KIB)
#define WORTH_A_WRITE (32 * KIB)
#define NEGLIGIBLE_REPLY 256
#define SHELVE_ABOVE (4 * CLIENT_BUDGET)

static struct blocks *blocks_of(const struct client *client)
{
    return &client->worker->loop.blocks;
}

void delivery_mark_flushing(struct client *client, bool is_flushing)
{
    struct commons *commons = client->worker->commons;
    if (client->is_flushing == is_flushing)
        return;
    client->is_flushing = is_flushing;
    if (is_flushing) {
        commons->flushing++;
    } else {
        commons->flushes++;
        commons->flushing--;
    }
}

static void take_off(struct client *client)
{
    client->worker->loop.pacer.waiting_clients += client->in_flight++ == 0;
}

static void land(struct client *client)
{
    client->worker->loop.pacer.waiting_clients -= --client->in_flight == 0;
    if (client->is_flushing && client->in_flight == 0)
        delivery_mark_flushing(client, false);
}

struct request *delivery_enqueue(struct client *client, const struct command *command,
                                 struct slice value)
{
    struct request *request = request_of(message_create(blocks_of(client), sizeof *request, command,
                                                        value, ++client->worker->last_tag));
    if ((request->message.shows_cas || request->message.sends_cas) &&
        topology_pool_of(client->worker->topology, request->message.key)->cas_tokens ==
            CAS_TOKENS_SERVER)
        message_keep_tokens(&request->message);
    request->client = client;
    request->taken_at = client->worker->loop.now;
    request->noreply = command->noreply;
    request->quiet = command->quiet;
    request->sequence = ++client->last_sequence;
    /* Sequence numbers wrap, so the mark is kept near them. */
    if ((command->traits & TRAIT_WRITES) || client->last == NULL)
        client->last_write = request->sequence - !(command->traits & TRAIT_WRITES);
    *(client->last != NULL ? &client->last->next : &client->first) = request;
    client->last = request;
    client->held += request->message.size;
    client->queued++;
    client->queued_fetches += (command->traits & TRAIT_FETCHES) != 0;
    take_off(client);
    return request;
}

static void remove_first(struct client *client)
{
    struct request *request = client->first;
    if (request->reply != NULL) {
        client->held -= request->reply_length;
        blocks_give(blocks_of(client), request->reply, request->reply_length);
    }
    client->first = request->next;
    if (client->first == NULL)
        client->last = NULL;
    client->held -= request->message.size;
    client->queued--;
    client->queued_fetches -= (request->message.traits & TRAIT_FETCHES) != 0;
    message_free(blocks_of(client), &request->message);
}

static void write_reply(struct client *client, struct slice text, struct slice ending)
{
    if (text.length >= WORTH_A_WRITE) {
        stream_send(&client->stream, text, ending);
    } else {
        stream_queue(&client->stream, text);
        stream_queue(&client->stream, ending);
    }
}

/* A group ends with one line: its first error, or else END or OK. */
static void emit_in_group(struct client *client, const struct request *request, struct slice text)
{
    struct buffer *error = &client->group_error;
    bool is_flush = request->message.verb == VERB_FLUSH_ALL;
    if (request->failed && buffer_length(error) == 0)
        buffer_append(error, blocks_of(client), text);
    struct slice ending = SLICE("");
    if (request->ends_group && buffer_length(error) > 0)
        ending = buffer_contents(error);
    else if (request->ends_group)
        ending = is_flush ? SLICE("OK\r\n") : SLICE("END\r\n");
    write_reply(client, request->failed || is_flush ? SLICE("") : text, ending);
    if (request->ends_group && error->block != NULL)
        buffer_clear(error, blocks_of(client));
}

static bool output_has_room(const struct client *client)
{
    size_t length = buffer_length(&client->stream.output);
    return length < SMALL_ALLOWANCE ||
           (length < OUTPUT_LIMIT && worker_spare_memory(client->worker) > 0);
}

static void emit_first(struct client *client, struct slice text)
{
    const struct request *request = client->first;
    if (stream_is_open(&client->stream) && !request->noreply) {
        if (request->in_group)
            emit_in_group(client, request, text);
        else
            write_reply(client, text, SLICE(""));
    }
    /* Replies to one batch come from several servers; writing them together saves system calls. */
    if (request->ends_batch || buffer_length(&client->stream.output) >= WORTH_A_WRITE ||
        !output_has_room(client))
        client_wake(client);
    else
        loop_defer_patiently(&client->worker->loop, &client->service);
    remove_first(client);
}

static void emit_answered(struct client *client)
{
    while (client->first != NULL && client->first->state == REQUEST_ANSWERED &&
           output_has_room(client)) {
        const struct request *request = client->first;
        emit_first(client, request->reply != NULL
                               ? (struct slice){request->reply, request->reply_length}
                               : SLICE(""));
    }
}

/* Whether a reply that has to wait for its turn would take the client past `limit`. */
static bool is_too_much_to_keep(const struct client *client, const struct request *request,
                                size_t length, size_t limit)
{
    if (length < NEGLIGIBLE_REPLY || !(request->message.traits & TRAIT_FETCHES))
        return false;
    return (client->held > limit && !request->refetched) ||
           (worker_spare_memory(client->worker) < length &&
            client->held + length > SMALL_ALLOWANCE);
}

/* Asking again gives the same answer only if the client has not written since. */
static bool should_shelve(const struct client *client, const struct request *request, size_t length)
{
    return (request->message.traits & TRAIT_PURE) &&
           (int32_t)(request->sequence - client->last_write) > 0 &&
           is_too_much_to_keep(client, request, length, SHELVE_ABOVE);
}

static bool should_refuse(const struct client *client, const struct request *request, size_t length,
                          bool is_next)
{
    size_t share = client->worker->settings->max_buffer_memory / 4;
    return (length > SMALL_ALLOWANCE && worker_spare_memory(client->worker) == 0) ||
           (!is_next && is_too_much_to_keep(client, request, length, SHELVE_ABOVE + share));
}

static void keep_reply(struct client *client, struct request *request, struct slice text)
{
    request->state = REQUEST_ANSWERED;
    if (text.length == 0 || request->noreply || !stream_is_open(&client->stream))
        return;
    request->reply = blocks_take(blocks_of(client), text.length);
    request->reply_length = (uint32_t)text.length;
    slice_put(request->reply, text);
    client->held += text.length;
}

static enum counter cause_of(struct slice error)
{
    static const struct {
        const char *start;
        enum counter counter;
    } causes[] = {
        {ERROR_TOO_LARGE, COUNTER_TOO_LARGE},
        {ERROR_NO_SERVER, COUNTER_NO_SERVER},
        {ERROR_NO_QUORUM, COUNTER_NO_QUORUM},
        {ERROR_OUTCOME_UNKNOWN, COUNTER_OUTCOME_UNKNOWN},
        {"SERVER_ERROR out of memory", COUNTER_NO_MEMORY},
        {"SERVER_ERROR", COUNTER_SERVER_ERRORS},
    };
    for (size_t index = 0; index < COUNT_OF(causes); index++) {
        if (slice_starts_with(error, slice_of(causes[index].start)))
            return causes[index].counter;
    }
    return COUNTER_BAD_REQUESTS;
}

static void note_answer(const struct request *request, struct slice text)
{
    struct worker *worker = request->client->worker;
    if (request->failed)
        worker_count(worker, cause_of(text));
    if (worker->loop.measures && request->message.verb != VERB_UNKNOWN)
        histogram_observe(&worker->counters->durations[request->message.traits & TRAIT_WRITES],
                          worker->loop.now - request->taken_at);
}

static void answer(struct request *request, struct slice text)
{
    struct client *client = request->client;
    bool is_next = request == client->first && output_has_room(client);
    if (client->transits > 0)
        transit_end(request);
    if ((request->message.traits & TRAIT_WRITES) && client->worker->topology->has_hot_cache)
        hot_cache_note_write(client->worker, request->message.key);
    land(client);
    if (request->refusal != NULL) {
        request->failed = true;
        text = slice_of(request->refusal);
    }
    if (!is_next && should_shelve(client, request, text.length)) {
        request->state = REQUEST_SHELVED;
        request->reply_length = (uint32_t)text.length;
        client->shelved++;
        client_wake(client);
        return;
    }
    if (should_refuse(client, request, text.length, is_next)) {
        request->failed = true;
        text = SLICE(ERROR_NO_MEMORY_TO_REPLY);
    }
    note_answer(request, text);
    if (is_next) {
        emit_first(client, text);
        emit_answered(client);
    } else {
        keep_reply(client, request, text);
    }
}

void delivery_say(struct client *client, const struct command *command, struct slice text)
{
    struct command local = {.verb = VERB_UNKNOWN, .noreply = command->noreply, .key = SLICE("")};
    answer(delivery_enqueue(client, &local, SLICE("")), text);
}

void delivery_refuse(struct client *client, const struct command *command, const char *error)
{
    worker_count(client->worker, cause_of(slice_of(error)));
    delivery_say(client, command, slice_of(error));
}

static void note_fetch(const struct request *request, bool is_hit, size_t length)
{
    struct client *client = request->client;
    client->typical_value -= client->typical_value / 8;
    if (length > client->typical_value)
        client->typical_value = length;
    if (!request->refetched) {
        worker_count(client->worker, COUNTER_READS);
        worker_count(client->worker, is_hit ? COUNTER_HITS : COUNTER_MISSES);
    }
}

void delivery_reply(struct request *request, const struct reply *reply)
{
    struct slice text = SLICE("");
    if (reply != NULL) {
        request->failed = reply_is(reply, REPLY_ERRORS);
        if (!request->quiet || !reply_is(reply, verbs[request->message.verb].quiet_hides))
            text = reply_bytes(reply);
    }
    if (request->message.traits & TRAIT_FETCHES)
        note_fetch(request, reply != NULL && !request->failed && reply->kind != REPLY_META_MISS,
                   text.length);
    answer(request, text);
}

static bool may_pass_for_miss(const struct request *request)
{
    const struct message *message = &request->message;
    bool is_read = (message->traits & TRAIT_FETCHES) || message->verb == VERB_META_DEBUG;
    return is_read && !(message->traits & TRAIT_ONCE) &&
           topology_pool_of(request->client->worker->topology, message->key)->failed_read ==
               FAILED_READ_MISS;
}

void delivery_fail(struct request *request, enum outcome outcome)
{
    if (request->message.traits & TRAIT_FETCHES)
        note_fetch(request, false, 0);
    if (outcome == OUTCOME_NO_QUORUM || !may_pass_for_miss(request)) {
        request->failed = true;
        answer(request, outcome == OUTCOME_NO_SERVER   ? SLICE(ERROR_NO_SERVER)
                        : outcome == OUTCOME_NO_QUORUM ? SLICE(ERROR_NO_QUORUM)
                                                       : SLICE(ERROR_OUTCOME_UNKNOWN));
        return;
    }
    worker_count(request->client->worker, COUNTER_NO_SERVER);
    if (message_is_retrieval(&request->message) || request->quiet) {
        answer(request, SLICE(""));
    } else {
        char line[META_MISS_LIMIT];
        struct command command = message_command(&request->message);
        answer(request, slice_between(line, meta_put_miss(line, &command)));
    }
}

/* Asks again for as many shelved values as the client's budget holds. */
static void refetch(struct client *client)
{
    loop_tick(&client->worker->loop);
    size_t asked = 0;
    size_t budget = delivery_budget(client);
    for (struct request *request = client->first, *next; request != NULL && asked < budget;
         request = next) {
        next = request->next;
        if (request->state != REQUEST_SHELVED)
            continue;
        struct message *message = &request->message;
        struct route route = router_choose(client->worker, message->key, message->traits);
        asked += request->reply_length;
        request->state = REQUEST_IN_FLIGHT;
        request->refetched = true;
        client->shelved--;
        take_off(client);
        uint32_t queued = client->queued;
        router_send(client->worker, request, route);
        /* An answer on the spot may have freed those after it. */
        if (client->queued != queued) {
            client_wake(client);
            return;
        }
    }
}

void delivery_resume(struct client *client)
{
    bool is_open = stream_is_open(&client->stream);
    for (struct request *request = client->first; !is_open && client->shelved > 0;
         request = request->next) {
        if (request->state == REQUEST_SHELVED) {
            request->state = REQUEST_ANSWERED;
            client->shelved--;
        }
    }
    emit_answered(client);
    if (client->first != NULL && client->first->state == REQUEST_SHELVED &&
        !client->stream.congested)
        refetch(client);
}
