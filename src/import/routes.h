/*
 * Follows mcrouter's route handles, to see where they send one kind of command. What has no
 * counterpart in mcring is remarked on in the document, which owns the result's texts.
 */
#pragma once

#include "import/target.h"

#define MOST_COPIES 8

struct delivery {
    struct target target;              /* The one whose reply the client gets. */
    struct target copies[MOST_COPIES]; /* Others that also get the command. */
    size_t copy_count;
};

/* A route whose name has been looked up, and whose short form has been taken apart. */
struct handle {
    struct node node;
    const char *type;     /* It is NULL if the node is no route. */
    const char *argument; /* What follows the first | of a short form, or NULL. */
};

struct handle routes_resolve(struct document *document, struct node route);

/* `operation` is mcrouter's name for the command, such as "get". */
struct delivery routes_follow(struct document *document, struct node route, const char *operation);
