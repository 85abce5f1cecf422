/* Text as editors save it and people type it. Slices point into their input. */
#pragma once

#include "base/problem.h"
#include "base/slice.h"

/*
 * Converts a file's bytes to NUL-terminated UTF-8 with "\n" line ends, no byte-order marks and
 * plain spaces for no-break ones. The caller frees it. NULL with `problem` and `*line` set.
 */
char *text_decode(struct slice bytes, unsigned *line, struct problem *problem);

bool text_is_utf8(struct slice text);

struct slice text_trim(struct slice text);

/* Compares without regard to letter case. */
bool text_is(struct slice text, const char *word);

/* Cuts off a comment: ; or # outside quotes, at the start or after a space. */
struct slice text_strip_comment(struct slice line);

/* Whether `value` has an unquoted ; or # inside it, which may or may not be meant as a comment. */
bool text_has_comment_mark(struct slice value);

/* Removes the text up to the next of `separators` outside quotes from `rest`, and that too. */
struct slice text_split(struct slice *rest, const char *separators);

/* Removes a pair of quotes around `text`. False if a quote is left open. */
bool text_unquote(struct slice *text, struct problem *problem);

/* Finds the known word nearest to a typo. Start with `typo` set and offer each word. */
struct suggestion {
    struct slice typo;
    const char *word; /* NULL if none is near */
    size_t distance;
};

void suggestion_offer(struct suggestion *suggestion, const char *word);

/* Adds to a comma-separated string on the heap, which starts out NULL. */
void text_append_item(char **list, struct slice item);
