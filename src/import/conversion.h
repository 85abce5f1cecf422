/*
 * What the importers of other proxies' files share: a pool's lines as they are being written, and
 * the check of the result. The subcommands call it, and own what it allocates.
 */
#pragma once

#include <stdint.h>

#include "base/problem.h"
#include "base/slice.h"

#define LONGEST_IMPORTED_NAME 40

/* Each text is on the heap and has whole lines, or is NULL if there are none. */
struct conversion {
    char name[LONGEST_IMPORTED_NAME + 1];
    char *listen;         /* The `listen` line. */
    char *settings;       /* The rest of the pool's section. */
    char *notes;          /* What could not be carried over. */
    uint64_t max_clients; /* It is 0 if there is no limit. */
    bool is_redis;        /* Nothing else is set then. */
    bool moves_keys;
};

void conversion_free(struct conversion *conversion);

/* Makes a valid name for a pool out of any other. */
void conversion_fold_name(char out[LONGEST_IMPORTED_NAME + 1], struct slice name);

/* These add to a text on the heap, which may be NULL. The second quotes the value if it needs that.
 */
__attribute__((format(printf, 2, 3))) void append(char **text, const char *format, ...);
void append_quoted(char **text, const char *prefix, struct slice value);

bool has_control_byte(struct slice text);

/* Adds the comment that ends a pool's section. `program` is the one whose file is being converted.
 */
void append_fleet_advice(char **text, const char *program, const char *pool_name);

/* Returns whether mcring would load the text. If so, calls `advise` with each warning. */
bool conversion_check(const char *text, void (*advise)(const char *advice),
                      struct problem *problem);
