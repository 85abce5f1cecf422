#include "client/replies.h"

#include "client/binary_replies.h"
#include "client/outcomes.h"
#include "client/slow_request.h"
#include "routing/router.h"

#define OUTPUT_LIMIT (256 * KIB)
#define NEGLIGIBLE_REPLY 256
#define DROP_ABOVE (4 * CLIENT_BUDGET)

static struct blocks *blocks_of(const struct client *client)
{
    return &client->thread->loop.blocks;
}

static struct client *client_of(const struct reply_slot *slot)
{
    return CONTAINER_OF(slot->request.pipeline, struct client, pipeline);
}

static struct reply_slot *first_slot(const struct client *client)
{
    return slot_of(client->pipeline.first);
}

void replies_set_flushing(struct client *client, bool is_flushing)
{
    struct cluster *cluster = client->thread->cluster;
    if (client->is_flushing == is_flushing)
        return;
    client->is_flushing = is_flushing;
    if (is_flushing) {
        cluster->flushes_running++;
    } else {
        cluster->flushes_ended++;
        cluster->flushes_running--;
    }
}

static void add_in_flight(struct client *client)
{
    client->thread->loop.pacer.waiting_clients += client->in_flight++ == 0;
}

static void remove_in_flight(struct client *client)
{
    client->thread->loop.pacer.waiting_clients -= --client->in_flight == 0;
    if (client->is_flushing && client->in_flight == 0)
        replies_set_flushing(client, false);
}

struct reply_slot *replies_add_slot(struct client *client, const struct command *command,
                                    struct slice value)
{
    struct message *message =
        message_create(blocks_of(client), sizeof(struct reply_slot), command, value);
    struct reply_slot *slot = CONTAINER_OF(message, struct reply_slot, request.message);
    if ((message->shows_cas || message->sends_cas) &&
        topology_pool_of(client->thread->topology, client->scope->id, message->key)->cas_tokens ==
            CAS_TOKENS_SERVER)
        message_keep_tokens(message);
    slot->taken_at = client->thread->loop.now;
    slot->noreply = command->noreply;
    slot->quiet = command->quiet;
    slot->tag = client->binary.tag;
    /* The first meta commands had other flags, which a binary client cannot know. */
    if (slot->tag.part != PART_NONE && verbs[command->verb].syntax == SYNTAX_META)
        message->needs |= FEATURE_META_SET;
    pipeline_append(&client->pipeline, &slot->request);
    client->held += slot->request.message.size;
    client->queued++;
    client->queued_fetches += (command->traits & TRAIT_FETCHES) != 0;
    add_in_flight(client);
    return slot;
}

static void remove_first(struct client *client)
{
    struct reply_slot *slot = first_slot(client);
    if (slot->reply != NULL) {
        client->held -= slot->reply_length;
        blocks_give(blocks_of(client), slot->reply, slot->reply_length);
    }
    client->pipeline.first = slot->request.next;
    if (first_slot(client) == NULL)
        client->pipeline.last = NULL;
    client->held -= slot->request.message.size;
    client->queued--;
    client->queued_fetches -= (slot->request.message.traits & TRAIT_FETCHES) != 0;
    message_free(blocks_of(client), &slot->request.message);
}

static void write_reply(struct client *client, const struct reply_slot *slot, struct slice text,
                        struct slice ending)
{
    if (slot->tag.part == PART_NONE)
        client_write(client, text, ending);
    else if (!slot->in_group || slot->ends_group)
        binary_reply(client, slot->tag, &slot->request.message, slot->in_group ? ending : text);
}

/* A group ends with one line: its first error, or else END or OK. */
static void emit_in_group(struct client *client, const struct reply_slot *slot, struct slice text)
{
    struct buffer *error = &client->group_error;
    bool is_flush = slot->request.message.verb == VERB_FLUSH_ALL;
    if (slot->failed && buffer_length(error) == 0)
        buffer_append(error, blocks_of(client), text);
    struct slice ending = SLICE("");
    if (slot->ends_group && buffer_length(error) > 0)
        ending = buffer_contents(error);
    else if (slot->ends_group)
        ending = is_flush ? SLICE("OK\r\n") : SLICE("END\r\n");
    write_reply(client, slot, slot->failed || is_flush ? SLICE("") : text, ending);
    if (slot->ends_group && error->block != NULL)
        buffer_clear(error, blocks_of(client));
}

static bool output_has_room(const struct client *client)
{
    size_t length = buffer_length(&client->stream.output);
    return length < MEMORY_ALLOWANCE ||
           (length < OUTPUT_LIMIT && thread_spare_memory(client->thread) > 0);
}

static void emit_first(struct client *client, struct slice text)
{
    const struct reply_slot *slot = first_slot(client);
    if (stream_is_open(&client->stream) && !slot->noreply) {
        if (slot->in_group)
            emit_in_group(client, slot, text);
        else
            write_reply(client, slot, text, SLICE(""));
    }
    /* Replies to one batch come from several servers; writing them together saves system calls. */
    if (slot->ends_batch || buffer_length(&client->stream.output) >= WORTH_A_WRITE ||
        !output_has_room(client))
        client_wake(client);
    else
        loop_defer_patiently(&client->thread->loop, &client->service);
    remove_first(client);
}

static void emit_answered(struct client *client)
{
    while (first_slot(client) != NULL && first_slot(client)->state == SLOT_FILLED &&
           output_has_room(client)) {
        const struct reply_slot *slot = first_slot(client);
        emit_first(client, slot->reply != NULL ? (struct slice){slot->reply, slot->reply_length}
                                               : SLICE(""));
    }
}

/* Whether a reply that has to wait for earlier ones would take the client past `limit`. */
static bool is_too_much_to_keep(const struct client *client, const struct reply_slot *slot,
                                size_t length, size_t limit)
{
    if (length < NEGLIGIBLE_REPLY || !(slot->request.message.traits & TRAIT_FETCHES))
        return false;
    return (client->held > limit && !slot->refetched) ||
           (thread_spare_memory(client->thread) < length &&
            client->held + length > MEMORY_ALLOWANCE);
}

static struct slice meta_flag_in(const struct reply_slot *slot, struct slice text, char name)
{
    struct reply reply;
    bool is_meta = slot->request.message.verb == VERB_META_GET &&
                   reply_parse(text, SLICE(""), &reply) == REPLY_COMPLETE;
    return is_meta ? reply_flag(&reply, name) : SLICE("");
}

/*
 * Only the first to read a stale item is told to refresh it, by "X W". When that value is fetched
 * again, the server says "Z X", which means that somebody else is. The reply is changed in place.
 */
static void restore_win(const struct reply_slot *slot, struct slice text)
{
    struct slice flag = meta_flag_in(slot, text, 'Z');
    if (flag.length == 1)
        slice_put((char *)flag.data,
                  slice_starts_with(slice_between(flag.data, slice_end(text)), SLICE("Z X"))
                      ? SLICE("X W")
                      : SLICE("W"));
}

/* Asking again gives the same answer only if the client has not written since. */
static bool should_drop(const struct client *client, const struct reply_slot *slot, size_t length)
{
    return (slot->request.message.traits & (TRAIT_PURE | TRAIT_PLAIN_META)) &&
           (int32_t)(slot->request.sequence - client->pipeline.last_write) > 0 &&
           is_too_much_to_keep(client, slot, length, DROP_ABOVE);
}

static bool should_refuse(const struct client *client, const struct reply_slot *slot, size_t length,
                          bool is_next)
{
    size_t share = client->thread->settings->max_buffer_memory / 4;
    return (length > MEMORY_ALLOWANCE && thread_spare_memory(client->thread) == 0) ||
           (!is_next && is_too_much_to_keep(client, slot, length, DROP_ABOVE + share));
}

static void keep_reply(struct client *client, struct reply_slot *slot, struct slice text)
{
    slot->state = SLOT_FILLED;
    if (text.length == 0 || slot->noreply || !stream_is_open(&client->stream))
        return;
    slot->reply = blocks_take(blocks_of(client), text.length);
    slot->reply_length = (uint32_t)text.length;
    slice_put(slot->reply, text);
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
        {ERROR_CUT_OFF, COUNTER_CUT_OFF},
        {ERROR_OUTCOME_UNKNOWN, COUNTER_OUTCOME_UNKNOWN},
        {"SERVER_ERROR out of memory", COUNTER_NO_MEMORY},
        {"SERVER_ERROR", COUNTER_SERVER_ERRORS},
    };
    ARRAY_EACH (cause, causes, COUNT_OF(causes)) {
        if (slice_starts_with(error, slice_of(cause->start)))
            return cause->counter;
    }
    return COUNTER_BAD_REQUESTS;
}

static void note_answer(const struct reply_slot *slot, struct slice text)
{
    struct thread_context *thread = client_of(slot)->thread;
    if (slot->failed)
        counters_increment(client_of(slot)->traffic, cause_of(text));
    if (slot->request.message.verb == VERB_UNKNOWN)
        return;
    uint32_t elapsed = thread->loop.now - slot->taken_at;
    histogram_observe(&thread->counters->durations[slot->request.message.traits & TRAIT_WRITES],
                      elapsed);
    if (slow_request_is_due(thread->settings, elapsed))
        slow_request_note(client_of(slot), &slot->request, slot->taken_at);
}

static void answer(struct reply_slot *slot, struct slice text)
{
    struct client *client = client_of(slot);
    bool is_next = slot == first_slot(client) && output_has_room(client);
    remove_in_flight(client);
    if (slot->refusal != NULL) {
        slot->failed = true;
        text = slice_of(slot->refusal);
    }
    if (slot->has_won && !slot->failed)
        restore_win(slot, text);
    if (!is_next && should_drop(client, slot, text.length)) {
        slot->state = SLOT_DROPPED;
        slot->has_won = meta_flag_in(slot, text, 'W').length > 0;
        slot->reply_length = (uint32_t)text.length;
        client->dropped_values++;
        client_wake(client);
        return;
    }
    if (should_refuse(client, slot, text.length, is_next)) {
        slot->failed = true;
        text = SLICE(ERROR_NO_MEMORY_TO_REPLY);
    }
    note_answer(slot, text);
    if (is_next) {
        emit_first(client, text);
        emit_answered(client);
    } else {
        keep_reply(client, slot, text);
    }
}

void replies_say(struct client *client, const struct command *command, struct slice text)
{
    struct command local = {.verb = VERB_UNKNOWN, .noreply = command->noreply, .key = SLICE("")};
    answer(replies_add_slot(client, &local, SLICE("")), text);
}

void replies_refuse(struct client *client, const struct command *command, const char *error)
{
    counters_increment(client->traffic, cause_of(slice_of(error)));
    replies_say(client, command, slice_of(error));
}

static void note_fetch(const struct reply_slot *slot, bool is_hit, size_t length)
{
    struct client *client = client_of(slot);
    client->typical_value -= client->typical_value / 8;
    if (length > client->typical_value)
        client->typical_value = length;
    if (!slot->refetched && slot->tag.part != PART_TOKEN) {
        counters_increment(client->traffic, COUNTER_READS);
        counters_increment(client->traffic, is_hit ? COUNTER_HITS : COUNTER_MISSES);
    }
}

static void take_reply(struct reply_slot *slot, const struct reply *reply)
{
    struct slice text = SLICE("");
    if (reply != NULL) {
        slot->failed = reply_is(reply, REPLY_ERRORS);
        if (!slot->quiet || !reply_is(reply, verbs[slot->request.message.verb].quiet_hides))
            text = reply_bytes(reply);
    }
    if (request_writes(&slot->request) && slot->refusal == NULL)
        outcomes_count(client_of(slot)->traffic, &slot->request.message, reply);
    if (slot->request.message.traits & TRAIT_FETCHES)
        note_fetch(slot, reply_is_hit(reply), text.length);
    answer(slot, text);
}

static bool may_pass_for_miss(const struct reply_slot *slot)
{
    const struct message *message = &slot->request.message;
    bool is_read = (message->traits & TRAIT_FETCHES) || message->verb == VERB_META_DEBUG;
    return is_read && !(message->traits & TRAIT_ONCE) &&
           topology_pool_of(client_of(slot)->thread->topology, message->scope, message->key)
                   ->failed_read == FAILED_READ_MISS;
}

static void take_failure(struct reply_slot *slot, enum outcome outcome)
{
    if (slot->request.message.traits & TRAIT_FETCHES)
        note_fetch(slot, false, 0);
    if (outcome == OUTCOME_NO_QUORUM || (outcome != OUTCOME_OUTDATED && !may_pass_for_miss(slot))) {
        slot->failed = true;
        answer(slot, outcome == OUTCOME_NO_SERVER   ? SLICE(ERROR_NO_SERVER)
                     : outcome == OUTCOME_NO_QUORUM ? SLICE(ERROR_NO_QUORUM)
                     : outcome == OUTCOME_CUT_OFF   ? SLICE(ERROR_CUT_OFF)
                                                    : SLICE(ERROR_OUTCOME_UNKNOWN));
        return;
    }
    counters_add(client_of(slot)->traffic, COUNTER_NO_SERVER, outcome != OUTCOME_OUTDATED);
    if (message_is_retrieval(&slot->request.message) || slot->quiet) {
        answer(slot, SLICE(""));
    } else {
        char line[META_MISS_LIMIT];
        struct command command = message_command(&slot->request.message);
        answer(slot, slice_between(line, meta_put_miss(line, &command)));
    }
}

/* Shows the answer to the features that follow them. One of those may have the client wait for
 * another. */
static bool is_held_back(struct reply_slot *slot, enum outcome outcome, const struct reply *reply)
{
    const struct client *client = client_of(slot);
    const struct topology *topology = client->thread->topology;
    uint32_t elapsed = client->thread->loop.now - slot->taken_at;
    if (topology->has_miss_wait && slot->tag.part != PART_TOKEN &&
        miss_waits_take(&client->owner->miss_waits, &slot->request, outcome, reply, elapsed))
        return true;
    if (topology->mirror_count > 0)
        mirrors_take_answer(client->owner->mirrors, &slot->request.message, outcome, reply,
                            elapsed);
    return false;
}

void replies_take_answer(struct request *request, enum outcome outcome, const struct reply *reply)
{
    struct reply_slot *slot = slot_of(request);
    if (client_of(slot)->thread->topology->follows_answers && !slot->refetched &&
        is_held_back(slot, outcome, reply))
        return;
    if (outcome == OUTCOME_ANSWERED)
        take_reply(slot, reply);
    else
        take_failure(slot, outcome);
}

/* Asks again for as many dropped values as the client's budget holds. */
static void refetch(struct client *client)
{
    loop_tick(&client->thread->loop);
    size_t asked = 0;
    size_t budget = replies_budget(client);
    for (struct reply_slot *slot = first_slot(client), *next; slot != NULL && asked < budget;
         slot = next) {
        next = slot_of(slot->request.next);
        if (slot->state != SLOT_DROPPED)
            continue;
        asked += slot->reply_length;
        slot->state = SLOT_AWAITING;
        slot->refetched = true;
        client->dropped_values--;
        add_in_flight(client);
        uint32_t queued = client->queued;
        router_resend(&slot->request);
        /* An answer on the spot may have freed the slots after this one. */
        if (client->queued != queued) {
            client_wake(client);
            return;
        }
    }
}

void replies_resume(struct client *client)
{
    bool is_open = stream_is_open(&client->stream);
    for (struct reply_slot *slot = first_slot(client); !is_open && client->dropped_values > 0;
         slot = slot_of(slot->request.next)) {
        if (slot->state == SLOT_DROPPED) {
            slot->state = SLOT_FILLED;
            client->dropped_values--;
        }
    }
    emit_answered(client);
    if (first_slot(client) != NULL && first_slot(client)->state == SLOT_DROPPED &&
        !client->stream.congested)
        refetch(client);
}
