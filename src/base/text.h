/*
 * These functions read text as editors save it and people type it, for config/ and for
 * command-line options. Any thread may use them. Returned slices point into their input.
 */
#pragma once

#include "base/problem.h"
#include "base/slice.h"

/*
 * Returns a file's bytes as NUL-terminated UTF-8 for the caller to free, with "\n" line ends, no
 * byte-order marks and plain spaces for no-break ones. On failure, returns NULL with `problem` set.
 */
char *text_decode(struct slice bytes, struct problem *problem);

bool text_is_utf8(struct slice text);

struct slice text_trim(struct slice text);

/* Compares without regard to case. */
bool text_is(struct slice text, const char *word);

/* Cuts off a comment: ; or # outside quotes, at the start or after a space. */
struct slice text_strip_comment(struct slice line);

/* Returns whether `value` has an unquoted ; or # inside, which may be meant as a comment. */
bool text_has_comment_mark(struct slice value);

/* Returns `rest` up to the next unquoted one of `separators`, and advances `rest` past that. */
struct slice text_split(struct slice *rest, const char *separators);

/* Removes a pair of quotes around `text`. Fails if a quote is left open. */
bool text_unquote(struct slice *text, struct problem *problem);

/* Finds the known word nearest to a typo. Start with `typo` set and offer each word. */
struct suggestion {
    struct slice typo;
    const char *word; /* This stays NULL while no word is near. */
    size_t distance;
};

void suggestion_offer(struct suggestion *suggestion, const char *word);

/* Adds to a comma-separated string on the heap, which starts out NULL. */
void text_append_item(char **list, struct slice item);
