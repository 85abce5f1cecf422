/*
 * An mcrouter file that has been parsed, and what its conversion has to say about it. A *node* is
 * a value of the file with its place there, such as route.policies["a:"].children[1]. Only
 * `mcring import-mcrouter` uses this. Nodes and texts last until document_free().
 */
#pragma once

#include <json-c/json.h>

#include "base/problem.h"
#include "base/slice.h"

struct node {
    struct json_object *value; /* It is NULL if the file has nothing there. */
    const char *place;
};

/* A remark says how mcring will differ at some place. The later kinds are the more serious. */
enum remark_kind {
    REMARK_NOTE,     /* mcring does this in a way of its own. */
    REMARK_LOSS,     /* It is not carried over. */
    REMARK_MAY_MOVE, /* The same, and keys move if it is in use. */
    REMARK_MOVES,
};

/* Start from zero. */
struct document {
    struct node root;
    char *remarks; /* One on each line, or NULL. */
    enum remark_kind worst;
    struct node *named; /* The objects that have a "name", wherever they stand. */
    size_t named_count;
    char **texts;
    size_t text_count;
    size_t steps; /* The routes that have been visited, which ends a file whose names never stop. */
};

/* On failure too the caller must call document_free(). */
bool document_read(struct document *document, const char *path, struct problem *problem);
void document_free(struct document *document);

/* Returns a text that the document owns. The first takes over one on the heap, or NULL for "". */
const char *document_keep(struct document *document, char *text);
__attribute__((format(printf, 2, 3))) const char *document_text(struct document *document,
                                                                const char *format, ...);

/* The same remark is made only once. */
__attribute__((format(printf, 4, 5))) void document_remark(struct document *document,
                                                           enum remark_kind kind, struct node node,
                                                           const char *format, ...);

/* Returns the object with that "name" that also has the member `with`. */
struct node document_find_named(const struct document *document, const char *name,
                                const char *with);

/* These return a node without a value if `parent` has no such part. */
struct node node_member(struct document *document, struct node parent, const char *name);
struct node node_item(struct document *document, struct node parent, size_t index);

/* Returns 0 unless it is an array. */
size_t node_length(struct node node);

/* Returns NULL unless it is a string. */
const char *node_string(struct node node);

static inline bool node_is(struct node node, enum json_type type)
{
    return json_object_is_type(node.value, type);
}

/* Whether it is a string that mcrouter would expand. If so, that is remarked on. */
bool node_is_macro(struct document *document, struct node node);

/* Remarks on each member of an object that is not among `used`, a list of words with a space around
 * each. */
void node_review_members(struct document *document, struct node node, const char *used);

/* Visits the name of each member, if the node is an object. */
#define MEMBERS_EACH(entry, node)                                                                  \
    for (const struct lh_entry *(entry) =                                                          \
             node_is(node, json_type_object) ? lh_table_head(json_object_get_object((node).value)) \
                                             : NULL;                                               \
         (entry) != NULL; (entry) = lh_entry_next(entry))

static inline const char *member_name(const struct lh_entry *entry)
{
    return lh_entry_k(entry);
}
