/* Reads the key of siphash. No message repeats the file's contents, nor its path, in case the
 * secret itself was pasted there. */
#pragma once

#include "base/problem.h"
#include "placement/hash.h"

/* A relative `path` starts from the directory of the file `beside`. */
bool secret_load(const char *path, const char *beside, struct hash_secret *secret,
                 struct problem *problem);
