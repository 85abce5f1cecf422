#include "import/document.h"

#include <ctype.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/array.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/text.h"
#include "config/load.h"
#include "import/conversion.h"

#define DEEPEST_NESTING 100

/* Members that the converter does not use, and that cost nothing or need a word of explanation. */
static const struct {
    const char *name;
    enum remark_kind kind;
    const char *reason;
} other_members[] = {
    {"failover_errors", REMARK_NOTE, "mcring fails over on a timeout or a lost connection"},
    {"failover_count", REMARK_NOTE, "mcring goes to the first server that is up"},
    {"failover_policy", REMARK_NOTE, "mcring goes to the first server that is up"},
    {"connect_timeout", REMARK_NOTE, "mcring's timeout includes connecting"},
    {"asynclog", REMARK_NOTE, "mcring keeps failed deletes as hints, and replays them itself"},
    {"asynclog_name", REMARK_NOTE, "mcring keeps failed deletes as hints, and replays them itself"},
    {"region", REMARK_NOTE, "mcring has no use for this label"},
    {"cluster", REMARK_NOTE, "mcring has no use for this label"},
    {"macros", REMARK_LOSS,
     "macros are not expanded; convert the file that mcrouter has made of this one"},
    {"shard_splits", REMARK_MOVES, "mcring does not change keys"},
    {"bucketize", REMARK_MAY_MOVE, "mcring hashes each key by itself"},
};

const char *document_keep(struct document *document, char *text)
{
    document->texts = memory_grow(document->texts, document->text_count, sizeof(char *));
    document->texts[document->text_count++] = text;
    return text != NULL ? text : "";
}

__attribute__((format(printf, 2, 0))) static const char *
format_text(struct document *document, const char *format, va_list arguments)
{
    char *text;
    return document_keep(document,
                         memory_check(vasprintf(&text, format, arguments) >= 0 ? text : NULL));
}

const char *document_text(struct document *document, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    const char *text = format_text(document, format, arguments);
    va_end(arguments);
    return text;
}

void document_remark(struct document *document, enum remark_kind kind, struct node node,
                     const char *format, ...)
{
    static const char *const endings[] = {"", "", "; KEYS MAY MOVE", "; KEYS WILL MOVE"};
    va_list arguments;
    va_start(arguments, format);
    const char *reason = format_text(document, format, arguments);
    va_end(arguments);
    const char *line =
        document_text(document, "%s: %s: %s%s\n", node.place,
                      kind == REMARK_NOTE ? "note" : "not carried over", reason, endings[kind]);
    if (document->remarks == NULL || strstr(document->remarks, line) == NULL)
        append(&document->remarks, "%s", line);
    document->worst = MAX(document->worst, kind);
}

/* Nodes */

struct node node_member(struct document *document, struct node parent, const char *name)
{
    struct node member = {
        json_object_object_get(node_is(parent, json_type_object) ? parent.value : NULL, name)};
    bool is_word = name[0] != '\0';
    for (const char *byte = name; *byte != '\0'; byte++)
        is_word &= isalnum((unsigned char)*byte) || *byte == '_' || *byte == '-';
    member.place = document_text(document,
                                 !is_word                  ? "%s[\"%s\"]"
                                 : parent.place[0] != '\0' ? "%s.%s"
                                                           : "%s%s",
                                 parent.place, log_escape(slice_of(name)).text);
    return member;
}

size_t node_length(struct node node)
{
    return node_is(node, json_type_array) ? json_object_array_length(node.value) : 0;
}

struct node node_item(struct document *document, struct node parent, size_t index)
{
    return (struct node){
        index < node_length(parent) ? json_object_array_get_idx(parent.value, index) : NULL,
        document_text(document, "%s[%zu]", parent.place, index)};
}

const char *node_string(struct node node)
{
    return node_is(node, json_type_string) ? json_object_get_string(node.value) : NULL;
}

bool node_is_macro(struct document *document, struct node node)
{
    const char *text = node_string(node);
    bool is_macro = text != NULL && (text[0] == '@' || strchr(text, '%') != strrchr(text, '%'));
    if (is_macro)
        document_remark(document, REMARK_MAY_MOVE, node, "the macro \"%s\" is not expanded",
                        log_escape(slice_of(text)).text);
    return is_macro;
}

void node_review_members(struct document *document, struct node node, const char *used)
{
    MEMBERS_EACH (entry, node) {
        const char *name = member_name(entry), *reason = "mcring has no such setting";
        enum remark_kind kind = REMARK_LOSS;
        if (strstr(used, document_text(document, " %s ", name)) != NULL)
            continue;
        ARRAY_EACH (known, other_members, COUNT_OF(other_members)) {
            kind = strcmp(name, known->name) == 0 ? known->kind : kind;
            reason = strcmp(name, known->name) == 0 ? known->reason : reason;
        }
        document_remark(document, kind, node_member(document, node, name), "%s", reason);
    }
}

/* Names */

static void collect_named(struct document *document, struct node node)
{
    if (node_is(node, json_type_object) &&
        node_string(node_member(document, node, "name")) != NULL) {
        document->named = memory_grow(document->named, document->named_count, sizeof node);
        document->named[document->named_count++] = node;
    }
    MEMBERS_EACH (entry, node)
        collect_named(document, node_member(document, node, member_name(entry)));
    for (size_t index = 0; index < node_length(node); index++)
        collect_named(document, node_item(document, node, index));
}

struct node document_find_named(const struct document *document, const char *name, const char *with)
{
    ARRAY_EACH (node, document->named, document->named_count) {
        if (strcmp(json_object_get_string(json_object_object_get(node->value, "name")), name) ==
                0 &&
            json_object_object_get(node->value, with) != NULL)
            return *node;
    }
    return (struct node){NULL, ""};
}

/* Reading */

/* json-c misses the end of a comment that has an even number of stars before its slash. */
static void soften_comment_ends(char *text)
{
    for (char *next = text; *next != '\0'; next++) {
        if (*next == '"') {
            while (next[1] != '\0' && *++next != '"')
                next += next[0] == '\\' && next[1] != '\0';
        } else if (next[0] == '/' && next[1] == '/') {
            next = strchrnul(next, '\n') - 1;
        } else if (next[0] == '/' && next[1] == '*' && strstr(next + 2, "*/") != NULL) {
            for (next += 2; next[0] != '*' || next[1] != '/'; next++) {
                if (*next == '*')
                    *next = ' ';
            }
            next++;
        }
    }
}

static bool parse(struct document *document, char *text, struct problem *problem)
{
    struct json_tokener *tokener = memory_check(json_tokener_new_ex(DEEPEST_NESTING));
    soften_comment_ends(text);
    size_t length = strlen(text);
    document->root = (struct node){json_tokener_parse_ex(tokener, text, (int)length + 1), ""};
    enum json_tokener_error error = json_tokener_get_error(tokener);
    size_t end = MIN(json_tokener_get_parse_end(tokener), length), line = 1;
    json_tokener_free(tokener);
    ARRAY_EACH (byte, text, end)
        line += *byte == '\n' && byte + 1 < text + length;
    if (error != json_tokener_success)
        return problem_set(problem, "line %zu: this is not JSON: %s", line,
                           json_tokener_error_desc(error));
    if (!node_is(document->root, json_type_object))
        return problem_set(problem, "expected an object with \"pools\" and \"route\"");
    return end == length ||
           problem_set(problem, "line %zu: there is text after the closing brace", line);
}

bool document_read(struct document *document, const char *path, struct problem *problem)
{
    size_t length;
    char *bytes = config_read_file(path, &length, problem);
    if (bytes == NULL)
        return false;
    char *text = text_decode((struct slice){bytes, length}, problem);
    bool is_decoded = text != NULL;
    /* A comment on the last line must end like any other. */
    append(&text, "\n");
    bool is_read = is_decoded && parse(document, text, problem);
    free(text);
    free(bytes);
    if (is_read)
        collect_named(document, document->root);
    return is_read || problem_prefix(problem, "%s", path);
}

void document_free(struct document *document)
{
    ARRAY_EACH (text, document->texts, document->text_count)
        free(*text);
    free(document->texts);
    free(document->named);
    free(document->remarks);
    json_object_put(document->root.value);
}
