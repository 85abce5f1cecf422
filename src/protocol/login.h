/*
 * These pure functions log in to a memcached that runs with -Y. Server connections use them on
 * their own threads (see backend/handshake.h), and keep the stage themselves.
 *
 * The login is a `set`, which a server without -Y would store for anyone to read. So a harmless
 * question comes first, and only a server that refuses it gets the password. Nothing may be
 * pipelined behind the question or the login, because memcached drops it.
 */
#pragma once

#include "base/problem.h"
#include "base/slice.h"

#define LOGIN_LONGEST_CREDENTIALS 512
#define LOGIN_QUESTION "version\r\n"
#define LOGIN_LACKING "it needs a password from auth_file"

enum login_stage {
    LOGIN_DONE,
    LOGIN_ASKING, /* LOGIN_QUESTION has been sent. */
    LOGIN_SENT,   /* The login request has been sent, or must be sent now. */
    LOGIN_NEEDLESS,
    LOGIN_FAILED,
};

/* Returns the stage after the server's `line`, given without terminator. May set `problem`. */
enum login_stage login_advance(enum login_stage stage, struct slice line, struct problem *problem);

/* Returns whether `line` is how a server refuses a connection that has not logged in. */
bool login_is_demanded(struct slice line);

struct login_request {
    char text[LOGIN_LONGEST_CREDENTIALS + 64];
};

/* `credentials` is the user, a space and the password. */
struct login_request login_request(const char *credentials);
