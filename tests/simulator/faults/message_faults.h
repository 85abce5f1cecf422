/*
 * Faults that strike at a message, and so between two steps of a proxy. Chance alone would almost
 * never hit the rare messages, which matter most. So messages are sorted into classes by their
 * shape on the wire, a seed picks some classes, and each of those is struck about equally often.
 */
#pragma once

#include <stdint.h>

#include "base/slice.h"

struct hindrance {
    uint64_t command_delay;
    uint64_t reply_delay;
    bool evicts_before; /* The command's item is evicted just before the command runs. */
};

/*
 * Whether the seed strikes that class, if it has any such faults. A class is the verb, a slash, and
 * the first letter of a client's key or the fixed part of another: add/r, incr/fleet:gate,
 * flush_all/.
 */
bool message_faults_aim_at(struct slice name);

void message_faults_start(void);
void message_faults_stop(void);

/* Call as a command reaches its server, with its first line. It may start other faults too. */
struct hindrance message_faults_meet(size_t server, size_t proxy, struct slice line);

/* Call just before the command runs. */
void message_faults_strike(size_t server, struct hindrance *hindrance, struct slice line);
