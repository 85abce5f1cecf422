/* Keys given to a subcommand. */
#pragma once

#include <stdio.h>

#include "base/slice.h"

/* `key` is borrowed. */
typedef void key_visitor(void *context, struct slice key);

/* Visits `key` if memcached could hold it; otherwise prints why not and returns false. */
bool keys_visit(struct slice key, key_visitor *visit, void *context);

/* Visits one key a line, skipping empty lines. Goes on past a bad key, but then returns false. */
bool keys_read(FILE *file, key_visitor *visit, void *context);

/* The same for a file, or standard input if `path` is "-". A file without keys is an error. */
bool keys_read_file(const char *path, key_visitor *visit, void *context);
