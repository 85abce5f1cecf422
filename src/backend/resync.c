#include "backend/resync.h"

bool resync_is_needed(const struct reply *reply)
{
    return reply->kind == REPLY_SERVER_ERROR &&
           slice_equal(reply_bytes(reply), SLICE(ERROR_NO_MEMORY_TO_REPLY));
}

enum reply_status resync_scan(struct resync *resync, struct slice input)
{
    for (struct reply reply;; resync->scanned += reply.length) {
        enum reply_status status =
            reply_parse(slice_after(input, resync->scanned), SLICE(""), &reply);
        if (status != REPLY_COMPLETE || reply.kind == REPLY_VERSION)
            return status;
        resync->final_lines += reply.kind != REPLY_VALUE && reply.kind != REPLY_STAT;
        resync->later_ends += reply.kind == REPLY_END && !resync->is_in_stats;
        resync->is_in_stats = reply.kind == REPLY_STAT;
        if (resync_is_needed(&reply)) {
            resync->last_error = resync->scanned;
            resync->later_ends = 0;
        }
    }
}

static bool ends_retrieval(const struct message *message)
{
    return message_is_retrieval(message) && message->ends_line;
}

const struct message *resync_failed_line(const struct resync *resync, const struct message *oldest,
                                         bool is_closing)
{
    size_t retrievals = 0, most_final_lines = is_closing;
    for (const struct message *message = oldest; message != NULL; message = message->next) {
        retrievals += ends_retrieval(message);
        most_final_lines +=
            message_is_retrieval(message) ? message->ends_line : 1U + message->needs_noop;
    }
    if (resync->final_lines >= most_final_lines || retrievals <= resync->later_ends)
        return NULL;
    /* Nothing was lost after the latest error, so each retrieval that follows it has its END. */
    const struct message *message = oldest;
    for (;
         message != NULL && (retrievals > resync->later_ends + 1 || !message_is_retrieval(message));
         message = message->next)
        retrievals -= ends_retrieval(message);
    return message;
}
