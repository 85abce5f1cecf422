/*
 * This module builds a configuration from ini text or from options. cli/ loads on the main thread,
 * and daemon/ reloads on a job's thread, as loading may block. The caller owns the result.
 */
#pragma once

#include "config/config.h"

struct assignment {
    const char *name;
    const char *value; /* NULL leaves the setting unset. */
};

/* Each function returns one reference for config_free(), or NULL with `problem` set. */
struct config *config_load(const char *path, const struct config_context *context,
                           struct problem *problem);
struct config *config_parse(struct slice text, const char *file_name,
                            const struct config_context *context, struct problem *problem);
struct config *config_from_assignments(const struct assignment *assignments, size_t count,
                                       struct problem *problem);

/* Builds `config` again with the servers of `known`. It reads no file. */
struct config *config_rediscovered(const struct config *config, const char *file_name,
                                   const struct discovery_list *known, struct problem *problem);

/* Returns the file's bytes for the caller to free, or NULL with `problem` set. */
char *config_read_file(const char *path, size_t *length, struct problem *problem);
