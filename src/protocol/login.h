/*
 * Logging in to a memcached that runs with -Y. Pure.
 *
 * The login is a `set`, which a server without -Y would store for anyone to read. So a harmless
 * question comes first, and only a server that refuses it gets the password. Nothing may be
 * pipelined behind either: memcached drops it.
 */
#pragma once

#include "base/problem.h"
#include "base/slice.h"

#define LOGIN_LONGEST_CREDENTIALS 512
#define LOGIN_QUESTION "version\r\n"
#define LOGIN_LACKING "it needs a password from auth_file"

enum login_stage {
    LOGIN_DONE,
    LOGIN_ASKING, /* the question is out */
    LOGIN_SENT,   /* or must be sent now */
    LOGIN_NEEDLESS,
    LOGIN_FAILED,
};

/* The stage after the server's `line`, which lacks its terminator. Sets `problem` on failure. */
enum login_stage login_advance(enum login_stage stage, struct slice line, struct problem *problem);

/* Whether `line` is how a server answers some command on a connection that has not logged in. */
bool login_is_demanded(struct slice line);

struct login_request {
    char text[LOGIN_LONGEST_CREDENTIALS + 64];
};

/* `credentials` is the user, a space and the password. */
struct login_request login_request(const char *credentials);
