/*
 * Reads the files that settings name. No message repeats a file's contents, nor its path, in case
 * the secret itself was pasted there. A relative `path` starts from the directory of the file
 * `beside`.
 */
#pragma once

#include "base/problem.h"
#include "placement/hash.h"

struct secret {
    struct slice text; /* without a byte-order mark */
    char *bytes;       /* NULL if nothing was read */
    size_t length;
};

/* Refuses an empty file. On failure too the caller must call secret_forget(). */
bool secret_read(struct secret *secret, const char *path, const char *beside,
                 struct problem *problem);
void secret_forget(struct secret *secret);

/* The key of siphash. */
bool secret_load(const char *path, const char *beside, struct hash_secret *key,
                 struct problem *problem);
