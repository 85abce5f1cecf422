#include "protocol/reply.h"

#include "base/decimal.h"
#include "protocol/token.h"

#define LINE_MAX_LENGTH 2048

/* The table is searched in order, so the common replies come first. */
static const struct {
    struct slice word;
    bool takes_more;
} words[] = {
    [REPLY_VALUE] = {SLICE_INIT("VALUE"), true},
    [REPLY_END] = {SLICE_INIT("END"), false},
    [REPLY_STORED] = {SLICE_INIT("STORED"), false},
    [REPLY_META_VALUE] = {SLICE_INIT("VA"), true},
    [REPLY_META_DONE] = {SLICE_INIT("HD"), true},
    [REPLY_META_MISS] = {SLICE_INIT("EN"), true},
    [REPLY_NOT_STORED] = {SLICE_INIT("NOT_STORED"), false},
    [REPLY_EXISTS] = {SLICE_INIT("EXISTS"), false},
    [REPLY_NOT_FOUND] = {SLICE_INIT("NOT_FOUND"), false},
    [REPLY_DELETED] = {SLICE_INIT("DELETED"), false},
    [REPLY_TOUCHED] = {SLICE_INIT("TOUCHED"), false},
    [REPLY_OK] = {SLICE_INIT("OK"), true},
    [REPLY_VERSION] = {SLICE_INIT("VERSION"), true},
    [REPLY_META_NOT_STORED] = {SLICE_INIT("NS"), true},
    [REPLY_META_EXISTS] = {SLICE_INIT("EX"), true},
    [REPLY_META_NOT_FOUND] = {SLICE_INIT("NF"), true},
    [REPLY_META_DEBUG] = {SLICE_INIT("ME"), true},
    [REPLY_META_NOOP] = {SLICE_INIT("MN"), false},
    [REPLY_STAT] = {SLICE_INIT("STAT"), true},
    [REPLY_CLIENT_ERROR] = {SLICE_INIT("CLIENT_ERROR"), true},
    [REPLY_SERVER_ERROR] = {SLICE_INIT("SERVER_ERROR"), true},
    [REPLY_ERROR] = {SLICE_INIT("ERROR"), false},
};

/* Sets the kind from the first word, and leaves the other words in `rest`. */
static bool classify(struct reply *reply, struct slice *rest)
{
    struct slice line = reply->line;
    for (size_t kind = 0; kind < COUNT_OF(words); kind++) {
        if (line.data[0] != words[kind].word.data[0] || !slice_starts_with(line, words[kind].word))
            continue;
        *rest = slice_after(line, words[kind].word.length);
        reply->kind = (enum reply_kind)kind;
        if (rest->length == 0 || (rest->data[0] == ' ' && words[kind].takes_more))
            return true;
    }
    uint64_t number;
    reply->kind = REPLY_NUMBER;
    *rest = line;
    return decimal_take(rest, &number) && token_skip_spaces(*rest).length == 0;
}

static bool take_number(struct slice *rest, uint64_t *number)
{
    *rest = token_skip_spaces(*rest);
    return decimal_take(rest, number) && (rest->length == 0 || rest->data[0] == ' ');
}

static bool parse_value_length(struct reply *reply, struct slice rest, uint64_t *length)
{
    if (reply->kind == REPLY_META_VALUE)
        return take_number(&rest, length);
    uint64_t ignored;
    reply->key = token_next(&rest);
    return take_number(&rest, &ignored) && take_number(&rest, length) &&
           (rest.length == 0 || (take_number(&rest, &ignored) && rest.length == 0));
}

/* Returns as much of a raw echo of `key` as has arrived. No base64 text starts like that key. */
static struct slice find_echo(struct slice input, struct slice key)
{
    struct slice none = {input.data, 0};
    if (key.length == 0)
        return none;
    const char *newline = memchr(input.data, '\n', input.length);
    size_t line_length = newline != NULL ? (size_t)(newline - input.data) : input.length;
    const char *flag = memmem(input.data, line_length, " k", 2);
    const char *start = slice_starts_with(input, SLICE("ME ")) ? input.data + 3
                        : flag != NULL                         ? flag + 2
                                                               : NULL;
    if (start == NULL)
        return none;
    struct slice echo = slice_between(start, slice_end(input));
    echo.length = MIN(echo.length, key.length);
    return slice_starts_with(key, echo) ? echo : none;
}

struct slice reply_flag(const struct reply *reply, char name)
{
    /* The first word is no flag, although the OK of early releases looks like an opaque. */
    struct slice flags = reply->line;
    token_next(&flags);
    if (reply->key.length == 0)
        return meta_find_flag(flags, name);
    struct slice before = meta_find_flag(slice_between(flags.data, reply->key.data), name);
    struct slice after = slice_between(slice_end(reply->key), slice_end(reply->line));
    return before.length > 0 ? before : meta_find_flag(after, name);
}

enum reply_status reply_parse(struct slice input, struct slice binary_key, struct reply *reply)
{
    struct slice searched = {input.data, MIN(input.length, LINE_MAX_LENGTH)};
    struct slice echo = find_echo(searched, binary_key);
    const char *from = slice_end(echo);
    const char *newline = memchr(from, '\n', (size_t)(slice_end(searched) - from));
    if (newline == NULL)
        return searched.length < LINE_MAX_LENGTH ? REPLY_LACKS_LINE : REPLY_INVALID;
    if (newline == from || newline[-1] != '\r')
        return REPLY_INVALID;

    struct slice rest;
    *reply = (struct reply){.line = slice_between(input.data, newline - 1), .key = echo};
    reply->length = reply->line.length + 2;
    if (!classify(reply, &rest))
        return REPLY_INVALID;
    if (!reply_is(reply, REPLY_BIT(REPLY_VALUE) | REPLY_BIT(REPLY_META_VALUE)))
        return REPLY_COMPLETE;

    uint64_t length;
    if (!parse_value_length(reply, rest, &length) || length > INT32_MAX)
        return REPLY_INVALID;
    reply->length += length + 2;
    if (input.length < reply->length)
        return REPLY_LACKS_VALUE;
    return memcmp(input.data + reply->length - 2, "\r\n", 2) == 0 ? REPLY_COMPLETE : REPLY_INVALID;
}
