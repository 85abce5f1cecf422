/*
 * Finds out which requests a server has left unanswered. When memcached runs out of memory in a
 * get, it drops every reply that it has not sent yet, those to earlier commands too, and sends one
 * error in their place. So such an error need not belong to the oldest request.
 *
 * The connection then stops writing and sends `version`. Once that is answered, all the replies
 * that will ever come are in the input, and can be counted from the end. Each matcher has one of
 * these.
 */
#pragma once

#include "backend/message.h"

/* Start from zero, with such an error at the start of the input. */
struct resync {
    size_t scanned;     /* The length of the input that has been read. */
    size_t last_error;  /* Where the latest of those errors starts. */
    size_t final_lines; /* The replies that end the answer to a command. */
    size_t later_ends;  /* The END lines of retrievals after the latest error. */
    bool is_in_stats;   /* The last line was a STAT. */
};

/* Whether replies may have been dropped in front of this one. */
bool resync_is_needed(const struct reply *reply);

/* Reads on in `input`, none of which may be consumed until VERSION makes it complete. */
enum reply_status resync_scan(struct resync *resync, struct slice input);

/*
 * After a complete scan, returns the first message of the line that the latest error answers, or
 * NULL if no reply was lost. `oldest` starts the list of those that await a reply, and
 * `is_closing` says whether an END or MN for an earlier one is still due.
 */
const struct message *resync_failed_line(const struct resync *resync, const struct message *oldest,
                                         bool is_closing);
