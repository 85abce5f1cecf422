/*
 * This module reads the files that settings name: keys, certificates, the hash secret and users.
 * The loader runs it and owns the results; workers only check logins with users_include(). No
 * message repeats a file's contents, nor its path, in case the secret itself was pasted there. A
 * relative `path` starts from the directory of the file `beside`.
 */
#pragma once

#include "base/problem.h"
#include "placement/hash.h"

struct secret {
    struct slice text; /* This is `bytes` without a byte-order mark. */
    char *bytes;       /* This is NULL if nothing was read. */
    size_t length;
};

/* Refuses an empty file. On failure too the caller must call secret_forget(). */
bool secret_read(struct secret *secret, const char *path, const char *beside,
                 struct problem *problem);
void secret_forget(struct secret *secret);

/* Reads a file and derives the key of siphash from it. */
bool secret_load(const char *path, const char *beside, struct hash_secret *key,
                 struct problem *problem);

#define USER_DIGEST_LENGTH 32

/* These are the users in a file like that of memcached's -Y. The struct starts out zeroed. */
struct users {
    unsigned char (*digests)[USER_DIGEST_LENGTH];
    size_t count;
    char *first; /* With `keeps_first`, this is the first user's name, a space and the password. */
};

/* Reads one USER:PASSWORD a line. On failure too the caller must call users_free(). */
bool users_parse(struct users *users, struct slice text, bool keeps_first, struct problem *problem);
void users_free(struct users *users);

/* `credentials` is a name, a space and a password. The time taken says nothing about any user. */
bool users_include(const struct users *users, struct slice credentials);
