#include "config/load.h"

#include <ctype.h>
#include <ini.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/text.h"
#include "config/access.h"
#include "config/pool.h"
#include "config/settings.h"
#include "config/variables.h"
#include "config/zones.h"

#define LARGEST_FILE (4 * MIB)
#define MOST_POOLS 256
/* inih cuts section names to 49 bytes without saying so. */
#define LONGEST_HEADER 49
#define LONGEST_NAME 64

struct builder {
    struct config *config;
    struct section *section; /* This is NULL before the first header. */
    enum section_kind kind;
    bool expands_text; /* `expand_variables` is on. */
};

static bool fold_pool_name(char *name, struct problem *problem)
{
    for (; *name != '\0'; name++) {
        if (!isalnum((unsigned char)*name) && !strchr("_-.", *name))
            return problem_set(problem, "a pool's name may have letters, digits, _, - and . only");
        *name = (char)tolower((unsigned char)*name);
    }
    return true;
}

static bool begin_pool(struct builder *builder, struct slice name, struct problem *problem)
{
    struct config *config = builder->config;
    if (!text_unquote(&name, problem))
        return false;
    config->pools = memory_resize(config->pools, config->pool_count + 1, sizeof *config->pools);
    struct pool_config *pool = &config->pools[config->pool_count++];
    *pool = (struct pool_config){.section.line = problem->line};
    pool->name = memory_string(name.length > 0 ? name : SLICE("main"));
    builder->section = &pool->section;
    builder->kind = SECTION_POOL;
    if (!fold_pool_name(pool->name, problem))
        return false;
    const struct pool_config *first = config_find_pool(config, pool->name);
    if (first != pool)
        return problem_set(problem, "pool %s is already on line %u", pool->name,
                           first->section.line);
    return config->pool_count <= MOST_POOLS ||
           problem_set(problem, "there can be at most %d pools", MOST_POOLS);
}

static bool begin_section(struct builder *builder, struct slice header, struct problem *problem)
{
    struct slice name = header;
    if (text_is(text_split(&name, " \t"), "pool"))
        return begin_pool(builder, name, problem);
    if (!text_is(header, "proxy"))
        return problem_set(problem, "unknown section [%s]; there are [proxy] and [pool NAME]",
                           log_escape(header).text);
    builder->section = &builder->config->proxy.section;
    builder->kind = SECTION_PROXY;
    if (builder->section->line != 0)
        return problem_set(problem, "[proxy] is already on line %u", builder->section->line);
    builder->section->line = problem->line;
    return true;
}

/*
 * The reader feeds inih one line at a time, guarding against what it would misread: long lines,
 * indentation, # comments, empty sections and text after a header.
 */
struct reader {
    struct builder *builder;
    struct slice rest;
    bool after_header;
    struct slice value; /* The value stays here, because inih's line buffer holds only 200 bytes. */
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
    /* The line could be a USER:PASSWORD meant for another file, so the message omits its end. */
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
        reader->problem->line++;
        line = text_strip_comment(text_trim(line));
        if (line.length > 0) {
            reader->failed = !prepare_line(reader, line, out);
            return reader->failed ? NULL : out;
        }
    }
    return NULL;
}

/* A setting that its variables leave empty is as if it were not there. */
static bool apply_line(struct builder *builder, struct slice name, struct slice value,
                       struct problem *problem)
{
    struct config *config = builder->config;
    bool is_literal = !variables_are_in(value) || text_is(name, "expand_variables");
    if (!is_literal && !builder->expands_text &&
        variables_could_be_text(builder->kind, name, value)) {
        is_literal = true;
        config->unexpanded_line =
            config->unexpanded_line != 0 ? config->unexpanded_line : problem->line;
    }
    if (is_literal)
        return settings_apply(builder->section, builder->kind, name, value, problem);
    char *text = variables_expand(value, problem);
    if (text == NULL)
        return problem_prefix(problem, "%s", log_escape(name).text);
    value = text_trim(slice_of(text));
    bool is_applied =
        value.length == 0 || settings_apply(builder->section, builder->kind, name, value, problem);
    free(text);
    return is_applied;
}

static int on_setting(void *context, const char *section, const char *name, const char *unused)
{
    struct reader *reader = context;
    struct builder *builder = reader->builder;
    if (name[0] == '\0')
        reader->failed = !begin_section(builder, text_trim(slice_of(section)), reader->problem);
    else
        reader->failed = !apply_line(builder, slice_of(name), reader->value, reader->problem);
    return 1;
}

/* The setting applies to the whole file, wherever it stands and whatever mistakes come before it.
 */
static bool asks_for_expansion(struct slice rest)
{
    struct proxy_config proxy = {0};
    struct problem ignored = {.line = 1};
    while (rest.length > 0 && !proxy.expand_variables) {
        struct slice line = {rest.data, strcspn(rest.data, "\n")};
        rest = slice_after(rest, line.length + (line.length < rest.length));
        line = text_strip_comment(text_trim(line));
        struct slice name = text_split(&line, "=:");
        if (text_is(name, "expand_variables"))
            settings_apply(&proxy.section, SECTION_PROXY, name, line, &ignored);
    }
    section_free(&proxy.section);
    return proxy.expand_variables;
}

static bool read_ini(struct builder *builder, struct slice bytes, struct problem *problem)
{
    char *text = text_decode(bytes, problem);
    if (text == NULL)
        return false;
    struct reader reader = {.builder = builder, .rest = slice_of(text), .problem = problem};
    builder->expands_text = asks_for_expansion(reader.rest);
    problem->line = 0;
    int status = ini_parse_stream(next_line, &reader, on_setting, &reader);
    if (status != 0 && !reader.failed)
        reader.failed = !problem_set(problem, "a line before this one is not valid ini syntax");
    free(text);
    return !reader.failed;
}

static bool finish_zone(struct config *config, const char *given, struct problem *problem)
{
    struct proxy_config *proxy = &config->proxy;
    if (settings_is_set(&proxy->section, "zone", problem) &&
        !zone_parse(slice_of(proxy->zone_text), &proxy->zone, problem))
        return problem_prefix(problem, "zone");
    config->given_zone = given;
    return given == NULL || zone_parse(text_trim(slice_of(given)), &proxy->zone, problem);
}

static bool finish(struct config *config, const char *file_name,
                   const struct config_context *context, struct problem *problem)
{
    settings_apply_defaults(&config->proxy.section, SECTION_PROXY);
    return finish_zone(config, context->zone, problem) &&
           pools_finish(config, file_name, context, problem) &&
           access_finish(config, file_name, context, problem);
}

static struct config *parse_one_side(struct slice text, const char *file_name,
                                     const struct config_context *context, struct problem *problem)
{
    struct builder builder = {.config = memory_zeroed(1, sizeof *builder.config)};
    builder.config->source = (struct slice){memory_string(text), text.length};
    bool is_read = read_ini(&builder, text, problem);
    if (context->is_read != NULL)
        *context->is_read = is_read;
    if (is_read && finish(builder.config, file_name, context, problem))
        return builder.config;
    problem_prefix(problem, "%s:%u", file_name, problem->line > 0 ? problem->line : 1);
    config_free(builder.config);
    return NULL;
}

struct config *config_parse(struct slice text, const char *file_name,
                            const struct config_context *context, struct problem *problem)
{
    struct config *config = parse_one_side(text, file_name, context, problem);
    if (config == NULL || config->step == STEP_NONE)
        return config;
    struct config_context same = {&config->discoveries, .secrets = config, .is_other_step = true};
    config->other_step = parse_one_side(text, file_name, &same, problem);
    if (config->other_step != NULL)
        return config;
    config_free(config);
    return NULL;
}

char *config_read_file(const char *path, size_t *length, struct problem *problem)
{
    char *bytes = memory_resize(NULL, LARGEST_FILE + 1, 1);
    FILE *file = fopen(path, "re");
    *length = file != NULL ? fread(bytes, 1, LARGEST_FILE + 1, file) : 0;
    bool is_read = (file != NULL && !ferror(file)) ||
                   problem_set(problem, "%s: cannot read the file: %m", path);
    if (file != NULL)
        fclose(file);
    if (is_read &&
        (*length <= LARGEST_FILE ||
         problem_set(problem, "%s: the file is larger than %zu MiB", path, LARGEST_FILE / MIB)))
        return bytes;
    free(bytes);
    return NULL;
}

struct config *config_load(const char *path, const struct config_context *context,
                           struct problem *problem)
{
    size_t length;
    struct file_stamp stamp = file_stamp(path);
    char *bytes = config_read_file(path, &length, problem);
    struct config *config =
        bytes != NULL ? config_parse((struct slice){bytes, length}, path, context, problem) : NULL;
    if (config != NULL)
        config->stamp = stamp;
    free(bytes);
    return config;
}

/* Options */

static bool read_options(struct builder *builder, struct slice rest, struct problem *problem)
{
    struct section *proxy = &builder->config->proxy.section;
    problem->line = 1;
    bool is_valid = begin_pool(builder, SLICE(""), problem);
    while (is_valid && rest.length > 0) {
        struct slice name = slice_of(rest.data), value = slice_of(slice_end(name) + 1);
        enum section_kind kind = settings_section_of(name.data);
        is_valid = settings_apply(kind == SECTION_POOL ? builder->section : proxy, kind, name,
                                  text_trim(value), problem);
        rest = slice_after(rest, name.length + value.length + 2);
    }
    return is_valid;
}

static struct config *parse_options(struct slice source, const struct config_context *context,
                                    struct problem *problem)
{
    struct builder builder = {.config = memory_zeroed(1, sizeof *builder.config)};
    builder.config->source = (struct slice){memory_string(source), source.length};
    builder.config->is_from_options = true;
    if (read_options(&builder, source, problem) && finish(builder.config, "", context, problem) &&
        (builder.config->step == STEP_NONE ||
         problem_set(problem, "state= needs a configuration file")))
        return builder.config;
    config_free(builder.config);
    return NULL;
}

struct config *config_from_assignments(const struct assignment *assignments, size_t count,
                                       struct problem *problem)
{
    char *source;
    size_t length;
    FILE *out = memory_check(open_memstream(&source, &length));
    ARRAY_EACH (next, assignments, count) {
        if (next->value != NULL)
            fprintf(out, "%s%c%s%c", next->name, '\0', next->value, '\0');
    }
    fclose(out);
    struct config *config = parse_options((struct slice){source, length},
                                          &(struct config_context){.loads_access = true}, problem);
    free(source);
    return config;
}

struct config *config_rediscovered(const struct config *config, const char *file_name,
                                   const struct discovery_list *known, struct problem *problem)
{
    struct config_context context = {known, config, .zone = config->given_zone};
    struct config *result = config->is_from_options
                                ? parse_options(config->source, &context, problem)
                                : config_parse(config->source, file_name, &context, problem);
    if (result != NULL)
        result->stamp = config->stamp;
    return result;
}
