#include "config/reader.h"

#include <ctype.h>
#include <ini.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/memory.h"
#include "config/text.h"

/* inih cuts section names to 49 bytes without saying so. */
#define LONGEST_HEADER 49
#define LONGEST_NAME 64

struct reader {
    const struct reader_callbacks *callbacks;
    struct slice rest;
    unsigned line;
    bool after_header;
    struct slice value; /* kept here, because inih's line buffer holds only 200 bytes */
    bool failed;
    struct problem *problem;
};

static bool check_header(struct slice line, struct problem *problem)
{
    const char *closing = memchr(line.data, ']', line.length);
    if (closing == NULL)
        return problem_set(problem, "the section header lacks its closing ]");
    if (closing + 1 < slice_end(line) && closing[1] == ':')
        return problem_set(problem, "an address needs its setting: server = %s",
                           log_escape(line).text);
    if (closing + 1 < slice_end(line))
        return problem_set(problem, "unexpected text after ]; give each setting its own line");
    if (line.length > LONGEST_HEADER + 2)
        return problem_set(problem, "the section header is longer than %d bytes", LONGEST_HEADER);
    return true;
}

/* Shortens `line` to "name=" and keeps the value. */
static bool split_setting(struct reader *reader, struct slice *line)
{
    size_t length = 0;
    while (length < line->length && line->data[length] != '=' && line->data[length] != ':')
        length++;
    /* inih takes ":" for "=", and so a bare address for a setting. */
    bool is_address = length + 1 < line->length && line->data[length] == ':' &&
                      !strchr(" \t", line->data[length + 1]);
    struct slice name = text_trim((struct slice){line->data, length});
    if (memmem(line->data, line->length, "-----BEGIN", 10) != NULL)
        return problem_set(reader->problem,
                           "keep keys and certificates in their own files, and give the path");
    /* It could be a USER:PASSWORD that was meant for another file. */
    if (is_address && !isdigit((unsigned char)line->data[length + 1]) &&
        line->data[length + 1] != '/')
        *line = (struct slice){line->data, length + 1};
    if (length == line->length || is_address || name.length == 0 || name.length > LONGEST_NAME)
        return problem_set(reader->problem,
                           "expected \"name = value\" but found \"%s\"; a value cannot continue "
                           "on a new line, so start each line of servers with \"server =\"",
                           log_escape(*line).text);
    reader->value = text_trim(slice_after(*line, length + 1));
    *line = name;
    return true;
}

static bool prepare_line(struct reader *reader, struct slice line, char *out)
{
    bool is_header = slice_starts_with(line, SLICE("["));
    if (is_header ? !check_header(line, reader->problem) : !split_setting(reader, &line))
        return false;
    *slice_put(slice_put(out, line), is_header ? SLICE("\n") : SLICE("=\n")) = '\0';
    reader->after_header = is_header;
    return true;
}

static char *next_line(char *out, int size, void *context)
{
    struct reader *reader = context;
    if (reader->failed || size < LONGEST_NAME + 3)
        return NULL;
    /* inih reports settings only, so a header is followed by a setting without a name. */
    if (reader->after_header) {
        reader->after_header = false;
        *slice_put(out, SLICE("=\n")) = '\0';
        return out;
    }
    while (reader->rest.length > 0) {
        struct slice line = {reader->rest.data, strcspn(reader->rest.data, "\n")};
        reader->rest = slice_after(reader->rest, line.length + (line.length < reader->rest.length));
        reader->line++;
        line = text_strip_comment(text_trim(line));
        if (line.length > 0) {
            reader->failed = !prepare_line(reader, line, out);
            return reader->failed ? NULL : out;
        }
    }
    return NULL;
}

static int on_setting(void *context, const char *section, const char *name, const char *unused)
{
    struct reader *reader = context;
    const struct reader_callbacks *callbacks = reader->callbacks;
    if (name[0] == '\0')
        reader->failed = !callbacks->section(callbacks->context, text_trim(slice_of(section)),
                                             reader->line, reader->problem);
    else
        reader->failed = !callbacks->setting(callbacks->context, slice_of(name), reader->value,
                                             reader->line, reader->problem);
    return 1;
}

bool reader_read(struct slice bytes, const struct reader_callbacks *callbacks, unsigned *line,
                 struct problem *problem)
{
    char *text = text_decode(bytes, line, problem);
    if (text == NULL)
        return false;
    struct reader reader = {.callbacks = callbacks, .rest = slice_of(text), .problem = problem};
    int status = ini_parse_stream(next_line, &reader, on_setting, &reader);
    if (status != 0 && !reader.failed)
        reader.failed = !problem_set(problem, "a line before this one is not valid ini syntax");
    *line = reader.line;
    free(text);
    return !reader.failed;
}
