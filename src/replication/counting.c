#include "replication/counting.h"

#include "base/decimal.h"
#include "replication/copying.h"
#include "replication/fanout.h"
#include "replication/quorum.h"

struct digits {
    char bytes[DECIMAL_MAX_DIGITS + 2];
    struct slice line;  /* It points into `bytes`. */
    struct slice whole; /* The same, with its terminator. */
};

static void put_count(struct digits *digits, uint64_t count)
{
    char *end = decimal_put(digits->bytes, count);
    digits->line = slice_between(digits->bytes, end);
    digits->whole = slice_between(digits->bytes, slice_put(end, SLICE("\r\n")));
}

static uint64_t amount_of(const struct pending_write *write)
{
    return message_command(write->message).number;
}

/* A count that shrinks is padded with blanks, so `decr` and an overflow are not predicted. */
static bool add_up(const struct write_batch *batch, uint64_t *count)
{
    LIST_EACH (node, &batch->writes) {
        if (pending_at(node)->message->verb != VERB_INCR ||
            __builtin_add_overflow(*count, amount_of(pending_at(node)), count))
            return false;
    }
    return true;
}

static void on_replaced(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct write_batch *batch = message->context;
    if (reply != NULL && reply->kind == REPLY_STORED)
        batch->count.is_stored = true;
    else
        batch->has_diverged = true;
    fanout_count_reply(batch, message, outcome);
}

bool counting_predict(struct write_batch *batch)
{
    struct known_count *known = &batch->count;
    uint64_t count = known->value;
    bool is_known = known->is_known;
    known->is_known = known->is_stored = false;
    if (!is_known || batch->must_abort || batch->lock.holders.pool->write_quorum != QUORUM_ALL ||
        !add_up(batch, &count))
        return false;
    struct digits digits;
    put_count(&digits, count);
    struct item item = {digits.whole, known->flags, 0, known->exptime, .has_lifetime = true};
    batch->copies.debt_changes = known->debt_changes;
    return copying_replace(batch, &item, on_replaced);
}

static bool came_true(const struct write_batch *batch, bool allows_misses)
{
    uint64_t count = batch->count.value;
    LIST_EACH (node, &batch->writes) {
        const struct reply *reply = &pending_at(node)->reply;
        struct digits digits;
        put_count(&digits, count += amount_of(pending_at(node)));
        if (reply->length == 0 || !(slice_equal(reply->line, digits.line) ||
                                    (allows_misses && reply->kind == REPLY_NOT_FOUND)))
            return false;
    }
    return true;
}

static void answer_as_predicted(struct write_batch *batch)
{
    struct blocks *blocks = &batch->thread->loop.blocks;
    uint64_t count = batch->count.value;
    LIST_EACH (node, &batch->writes) {
        struct digits digits;
        put_count(&digits, count += amount_of(pending_at(node)));
        quorum_forget_reply(blocks, pending_at(node));
        quorum_keep_reply(
            blocks, pending_at(node),
            &(struct reply){REPLY_NUMBER, digits.line, .length = digits.whole.length});
    }
}

void counting_verify(struct write_batch *batch)
{
    if (came_true(batch, false)) {
        batch->leaves_item = true;
        batch->count.is_known = add_up(batch, &batch->count.value);
    } else if (batch->count.is_stored && !batch->has_diverged && came_true(batch, true)) {
        /* The primary has evicted the item, and the secondaries have counted on. */
        answer_as_predicted(batch);
    } else {
        batch->has_diverged = true;
    }
}
