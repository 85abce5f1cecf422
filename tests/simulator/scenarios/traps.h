/*
 * A *trap* waits for commands from a proxy to a server, and may delay them or their replies. It
 * lets a script act between two steps of a proxy. As on a real connection, later commands wait too.
 */
#pragma once

#include "simulator/faults/message_faults.h"

/* Of the proxies' `ms` commands, only one that takes a key lock contains this. */
#define KEY_LOCK_FLAGS " ME "

struct trap {
    size_t proxy; /* Either may be SIZE_MAX, for any. */
    size_t server;
    const char *verb; /* The command begins with this, and its first line contains the next. */
    const char *text;
    uint64_t delay; /* These two are in milliseconds. */
    uint64_t reply_delay;
};

/* Returns as such a command arrives, which has run by then unless it is delayed. */
void await_command(struct trap trap);

/* The same, but it is no failure if none comes in that time, as when a safeguard forbids it. */
bool await_command_for(uint64_t milliseconds, struct trap trap);

/* Delays every such command from now on. */
void delay_commands(struct trap trap);
void traps_clear(void);

/* Call as a command reaches its server, with its first line. */
struct hindrance traps_meet(size_t server, size_t proxy, struct slice line);
