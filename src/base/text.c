#include "base/text.h"

#include <ctype.h>
#include <stdint.h>
#include <stdlib.h>
#include <strings.h>
#include <sys/param.h>

#include "base/memory.h"

#define LONGEST_TYPO 40

enum encoding {
    ENCODING_BYTES,
    ENCODING_UTF16_LITTLE,
    ENCODING_UTF16_BIG,
};

/* Without a byte-order mark, UTF-16 shows in the zero half of the first character, always ASCII. */
static enum encoding detect_encoding(struct slice bytes)
{
    if (bytes.length < 2)
        return ENCODING_BYTES;
    if (slice_starts_with(bytes, SLICE("\xff\xfe")) || (bytes.data[0] != 0 && bytes.data[1] == 0))
        return ENCODING_UTF16_LITTLE;
    if (slice_starts_with(bytes, SLICE("\xfe\xff")) || (bytes.data[0] == 0 && bytes.data[1] != 0))
        return ENCODING_UTF16_BIG;
    return ENCODING_BYTES;
}

static char *put_utf8(char *out, uint32_t code)
{
    static const unsigned char leads[] = {0x00, 0xc0, 0xe0, 0xf0};
    int trailing = (code >= 0x80) + (code >= 0x800) + (code >= 0x10000);
    *out++ = (char)(leads[trailing] | code >> 6 * trailing);
    while (trailing-- > 0)
        *out++ = (char)(0x80 | (code >> 6 * trailing & 0x3f));
    return out;
}

static uint32_t unit_at(struct slice bytes, size_t index, bool big)
{
    if (index + 2 > bytes.length)
        return 0; /* A cut character is then reported like a NUL. */
    const unsigned char *unit = (const unsigned char *)bytes.data + index;
    return (uint32_t)unit[!big] << 8 | unit[big];
}

/* This avoids iconv, whose UTF-16 module is a file that small container images leave out. */
static char *put_from_utf16(char *out, struct slice bytes, bool big)
{
    for (size_t index = 0; index < bytes.length; index += 2) {
        uint32_t code = unit_at(bytes, index, big);
        uint32_t following = unit_at(bytes, index + 2, big);
        if (code >> 10 == 0x36 && following >> 10 == 0x37) {
            code = 0x10000 + ((code & 0x3ff) << 10 | (following & 0x3ff));
            index += 2;
        }
        out = put_utf8(out, code);
    }
    return out;
}

/* Returns how many bytes at the start of `text` stand for `*plain`, which may be nothing. */
static size_t plain_form(struct slice text, struct slice *plain)
{
    static const char *const forms[][2] = {
        {"\r\n", "\n"},    {"\r", "\n"},          {"\xef\xbb\xbf", ""},  {"\xe2\x80\x8b", ""},
        {"\xc2\xa0", " "}, {"\xe2\x80\xaf", " "}, {"\xe3\x80\x80", " "},
    };
    for (size_t index = 0; index < sizeof forms / sizeof forms[0]; index++) {
        if (text.data[0] == forms[index][0][0] &&
            slice_starts_with(text, slice_of(forms[index][0]))) {
            *plain = slice_of(forms[index][1]);
            return strlen(forms[index][0]);
        }
    }
    *plain = (struct slice){text.data, 1};
    return 1;
}

char *text_decode(struct slice bytes, struct problem *problem)
{
    enum encoding encoding = detect_encoding(bytes);
    char *text = memory_zeroed(2 * bytes.length + 4, 1);
    char *end = encoding == ENCODING_BYTES
                    ? slice_put(text, bytes)
                    : put_from_utf16(text, bytes, encoding == ENCODING_UTF16_BIG);
    char *out = text;
    problem->line = 1;
    for (struct slice plain, rest = slice_between(text, end); rest.length > 0;) {
        if (rest.data[0] == '\0') {
            free(text);
            problem_set(problem, "a NUL byte: the file is damaged, or is neither UTF-8 nor UTF-16");
            return NULL;
        }
        rest = slice_after(rest, plain_form(rest, &plain));
        if (plain.length > 0) {
            problem->line += plain.data[0] == '\n';
            *out++ = plain.data[0];
        }
    }
    *out = '\0';
    return text;
}

bool text_is_utf8(struct slice text)
{
    while (text.length > 0) {
        unsigned char lead = (unsigned char)text.data[0];
        size_t trailing = (size_t)(lead >= 0xc0) + (lead >= 0xe0) + (lead >= 0xf0);
        uint32_t code = trailing > 0 ? lead & (0x3fU >> trailing) : lead;
        for (size_t index = 1; index <= trailing && index < text.length; index++)
            code = code << 6 | (text.data[index] & 0x3f);
        /* The bytes are valid if encoding the character again gives the same bytes. */
        char encoded[4];
        struct slice proper = slice_between(encoded, put_utf8(encoded, code));
        if (code > 0x10ffff || code >> 11 == 0x1b || !slice_starts_with(text, proper))
            return false;
        text = slice_after(text, proper.length);
    }
    return true;
}

struct slice text_trim(struct slice text)
{
    while (text.length > 0 && isspace((unsigned char)text.data[0]))
        text = slice_after(text, 1);
    while (text.length > 0 && isspace((unsigned char)text.data[text.length - 1]))
        text.length--;
    return text;
}

bool text_is(struct slice text, const char *word)
{
    return text.length == strlen(word) && strncasecmp(text.data, word, text.length) == 0;
}

/* A quote opens only at the start of a word, so that an apostrophe is just a character. */
static size_t skip_quoted(struct slice text, size_t index)
{
    char quote = text.data[index];
    if ((quote != '"' && quote != '\'') || (index > 0 && !strchr(" \t=,:", text.data[index - 1])))
        return index + 1;
    const char *closing = memchr(text.data + index + 1, quote, text.length - index - 1);
    return closing != NULL ? (size_t)(closing - text.data) + 1 : text.length;
}

struct slice text_strip_comment(struct slice line)
{
    size_t index = 0;
    for (; index < line.length; index = skip_quoted(line, index)) {
        if ((line.data[index] == ';' || line.data[index] == '#') &&
            (index == 0 || strchr(" \t]\"", line.data[index - 1])))
            break;
    }
    return text_trim((struct slice){line.data, index});
}

bool text_has_comment_mark(struct slice value)
{
    for (size_t index = 0; index + 1 < value.length; index = skip_quoted(value, index)) {
        if (value.data[index] == ';' || (value.data[index] == '#' && value.data[index + 1] != ','))
            return true;
    }
    return false;
}

struct slice text_split(struct slice *rest, const char *separators)
{
    size_t index = 0;
    while (index < rest->length && !strchr(separators, rest->data[index]))
        index = skip_quoted(*rest, index);
    struct slice part = {rest->data, index};
    *rest = text_trim(slice_after(*rest, index + (index < rest->length)));
    return text_trim(part);
}

bool text_unquote(struct slice *text, struct problem *problem)
{
    if (slice_starts_with(*text, SLICE("\xe2\x80\x9c")) ||
        slice_starts_with(*text, SLICE("\xe2\x80\x98")) ||
        slice_starts_with(*text, SLICE("\xe2\x80\x9e")))
        return problem_set(problem, "typographic quotes; use plain ones (\") or none");
    if (text->length == 0 || (text->data[0] != '"' && text->data[0] != '\''))
        return true;
    const char *closing = memchr(text->data + 1, text->data[0], text->length - 1);
    if (closing == NULL)
        return problem_set(problem, "the closing quote is missing");
    if (closing + 1 == slice_end(*text))
        *text = slice_between(text->data + 1, closing);
    return true;
}

static size_t edit_distance(struct slice typo, const char *word)
{
    size_t row[LONGEST_TYPO + 1];
    for (size_t column = 0; column <= typo.length; column++)
        row[column] = column;
    for (; *word != '\0'; word++) {
        size_t diagonal = row[0]++;
        for (size_t column = 1; column <= typo.length; column++) {
            size_t replaced = diagonal + (tolower((unsigned char)typo.data[column - 1]) != *word);
            diagonal = row[column];
            size_t shifted = 1 + MIN(row[column], row[column - 1]);
            row[column] = MIN(replaced, shifted);
        }
    }
    return row[typo.length];
}

void suggestion_offer(struct suggestion *suggestion, const char *word)
{
    if (suggestion->typo.length > LONGEST_TYPO)
        return;
    size_t distance = edit_distance(suggestion->typo, word);
    if (distance <= (strlen(word) + 1) / 2 &&
        (suggestion->word == NULL || distance < suggestion->distance)) {
        suggestion->word = word;
        suggestion->distance = distance;
    }
}

void text_append_item(char **list, struct slice item)
{
    size_t length = *list != NULL ? strlen(*list) : 0;
    *list = memory_resize(*list, length + item.length + sizeof ", ", 1);
    *slice_put(slice_put(*list + length, length > 0 ? SLICE(", ") : SLICE("")), item) = '\0';
}
