#include "backend/matcher.h"

#include "base/log.h"
#include "base/memory.h"
#include "protocol/login.h"

#define MOST_RESENDS 3
#define LONGEST_SCAN (16 * MIB)

void matcher_reset(struct matcher *matcher)
{
    message_queue_init(&matcher->awaiting);
    message_queue_init(&matcher->unanswered);
    matcher->discarding = 0;
    matcher->closing = 0;
    matcher->state = MATCHER_IN_SYNC;
}

bool matcher_expect_version(struct matcher *matcher)
{
    if (matcher->awaiting.first != NULL || matcher->closing != 0)
        return false;
    matcher->closing = REPLY_BIT(REPLY_VERSION);
    return true;
}

bool matcher_awaits_write(const struct matcher *matcher)
{
    const struct message *message = matcher->awaiting.first;
    while (message != NULL && !(message->traits & TRAIT_WRITES))
        message = message->next;
    return message != NULL;
}

static void answer_oldest(struct matcher *matcher, const struct reply *reply)
{
    matcher->matched(matcher, message_queue_pop(&matcher->awaiting), reply);
}

/* Lost replies */

/* A message that is sent again must not change places with a later write of its key. */
static bool is_overtaken(const struct message *message)
{
    for (const struct message *later = message->next; later != NULL; later = later->next) {
        if ((later->traits & TRAIT_WRITES) && (message->key.length == 0 || later->key.length == 0 ||
                                               slice_equal(later->key, message->key)))
            return true;
    }
    return false;
}

static void resend_oldest_or_answer(struct matcher *matcher, const struct reply *error)
{
    struct message *message = matcher->awaiting.first;
    if ((message->traits & TRAIT_ONCE) || message->resends == MOST_RESENDS) {
        answer_oldest(matcher, error);
    } else if (is_overtaken(message)) {
        answer_oldest(matcher, message->traits & TRAIT_PURE ? NULL : error);
    } else {
        message->resends++;
        message_queue_push(&matcher->unanswered, message_queue_pop(&matcher->awaiting));
    }
}

/* The error does not say which key of the line it is about, so each is asked for alone. */
static void fail_line(struct matcher *matcher, const struct reply *error)
{
    for (bool is_last = false; !is_last;) {
        is_last = matcher->awaiting.first->ends_line;
        if (matcher->awaiting.first->shares_line)
            resend_oldest_or_answer(matcher, error);
        else
            answer_oldest(matcher, error);
    }
}

static void skip_to_failed_line(struct matcher *matcher, struct buffer *input)
{
    static const struct reply unknown = REPLY_OF_LINE(REPLY_SERVER_ERROR, ERROR_OUTCOME_UNKNOWN);
    const struct message *line =
        resync_failed_line(&matcher->resync, matcher->awaiting.first, matcher->closing != 0);
    if (line == NULL)
        return;
    matcher->closing = 0;
    while (matcher->awaiting.first != line)
        resend_oldest_or_answer(matcher, &unknown);
    buffer_consume(input, matcher->resync.last_error);
}

/* Matching */

/* Hits come in request order and misses are left out, so a hit settles every key before it. */
static bool match_retrieval(struct matcher *matcher, const struct reply *reply,
                            const struct reply *result)
{
    if (!reply_is(reply, REPLY_BIT(REPLY_VALUE) | REPLY_BIT(REPLY_END))) {
        if (reply_is(reply, REPLY_ERRORS))
            fail_line(matcher, reply);
        return reply_is(reply, REPLY_ERRORS);
    }
    bool is_hit = reply->kind == REPLY_VALUE;
    const struct message *target = matcher->awaiting.first;
    for (; !is_hit || !slice_equal(target->key, reply->key); target = target->next) {
        if (target->ends_line && is_hit)
            return false;
        if (target->ends_line)
            break;
    }
    while (matcher->awaiting.first != target)
        answer_oldest(matcher, NULL);
    matcher->closing =
        is_hit && target->ends_line ? REPLY_BIT(REPLY_END) | REPLY_BIT(REPLY_SERVER_ERROR) : 0;
    answer_oldest(matcher, is_hit ? result : NULL);
    return true;
}

/* `result` is what the sender gets: `reply` itself, or an error in its place. */
static bool match(struct matcher *matcher, struct reply *reply, const struct reply *result)
{
    struct message *message = matcher->awaiting.first;
    if (matcher->closing != 0) {
        bool fits = reply_is(reply, matcher->closing);
        matcher->closing = 0;
        return fits;
    }
    if (message == NULL) {
        matcher->state = MATCHER_IN_SYNC;
        return reply->kind == REPLY_VERSION;
    }
    if (message_is_retrieval(message))
        return match_retrieval(matcher, reply, result);
    if (message->verb == VERB_STATS && reply->kind == REPLY_STAT) {
        message->done(message, OUTCOME_PARTIAL, reply);
        return true;
    }
    if (message->needs_noop && reply->kind == REPLY_META_NOOP) {
        answer_oldest(matcher, NULL);
        return true;
    }
    if (!message_accept_reply(message, reply))
        return false;
    matcher->closing = message->needs_noop ? REPLY_BIT(REPLY_META_NOOP) : 0;
    answer_oldest(matcher, result);
    return true;
}

/* Reading */

static enum matcher_status reject(const struct buffer *buffer, const char *what,
                                  struct problem *problem)
{
    struct slice input = buffer_contents(buffer);
    const char *line_end = memchr(input.data, '\r', input.length);
    /* One line is enough, and keeps values out of the log. */
    problem_set(problem, "%s: \"%s\"", what,
                log_escape(line_end ? slice_between(input.data, line_end) : input).text);
    return MATCHER_BAD_REPLY;
}

static void discard_input(struct matcher *matcher, struct buffer *input)
{
    size_t length = buffer_length(input);
    size_t count = MIN(matcher->discarding, length);
    buffer_consume(input, count);
    matcher->discarding -= count;
}

static struct slice binary_key(const struct matcher *matcher)
{
    const struct message *message = matcher->awaiting.first;
    return message != NULL && message->has_binary_key ? message->key : SLICE("");
}

static bool begins_resync(struct matcher *matcher, const struct reply *reply)
{
    if (matcher->state != MATCHER_IN_SYNC || matcher->awaiting.first == NULL ||
        !resync_is_needed(reply))
        return false;
    matcher->state = MATCHER_SCANNING;
    matcher->resync = (struct resync){0};
    return true;
}

static enum matcher_status read_replies(struct matcher *matcher, struct buffer *input,
                                        struct problem *problem)
{
    static const struct reply too_large = REPLY_OF_LINE(REPLY_SERVER_ERROR, ERROR_TOO_LARGE);
    for (discard_input(matcher, input); buffer_length(input) > 0; discard_input(matcher, input)) {
        if (matcher->awaiting.first == NULL && matcher->closing == 0 &&
            matcher->state == MATCHER_IN_SYNC)
            return reject(input, "unrequested reply", problem);
        struct reply reply;
        enum reply_status status = reply_parse(buffer_contents(input), binary_key(matcher), &reply);
        if (status == REPLY_INVALID)
            return reject(input, "invalid reply", problem);
        if (status == REPLY_LACKS_LINE)
            break;
        if (reply_is(&reply, REPLY_ERRORS) && login_is_demanded(reply.line))
            return reject(input, LOGIN_LACKING, problem);
        if (reply_is(&reply, REPLY_ERRORS) && begins_resync(matcher, &reply))
            return MATCHER_WANTS_VERSION;
        bool fits = reply.length - reply.line.length <= matcher->value_limit + 4;
        if (status == REPLY_LACKS_VALUE && fits)
            break;
        size_t length = reply.length;
        if (!match(matcher, &reply, fits ? &reply : &too_large))
            return reject(input, "unexpected reply", problem);
        matcher->discarding = length;
    }
    return MATCHER_WAITS;
}

enum matcher_status matcher_read(struct matcher *matcher, struct buffer *input,
                                 struct problem *problem)
{
    if (matcher->state == MATCHER_SCANNING) {
        enum reply_status status = resync_scan(&matcher->resync, buffer_contents(input));
        if (status == REPLY_INVALID ||
            buffer_length(input) > LONGEST_SCAN + 2 * matcher->value_limit) {
            problem_set(problem, "it ran out of memory and dropped replies");
            return MATCHER_GAVE_UP;
        }
        if (status != REPLY_COMPLETE)
            return MATCHER_WAITS;
        matcher->state = MATCHER_REPLAYING;
        skip_to_failed_line(matcher, input);
    }
    return read_replies(matcher, input, problem);
}
