/* The users of a file in the format of memcached's -Y: one USER:PASSWORD a line. */
#pragma once

#include "base/problem.h"
#include "base/slice.h"

#define USER_DIGEST_LENGTH 32

/* Start from zero. */
struct users {
    unsigned char (*digests)[USER_DIGEST_LENGTH];
    size_t count;
    char *first; /* its name, a space and its password; NULL unless asked for */
};

/* No message repeats any of `text`. On failure too the caller must call users_free(). */
bool users_parse(struct users *users, struct slice text, bool keeps_first, struct problem *problem);
void users_free(struct users *users);

/* `credentials` is a name, a space and a password. The time taken says nothing about any user. */
bool users_include(const struct users *users, struct slice credentials);
