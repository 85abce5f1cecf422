/*
 * A client's queue of requests: replies go in as servers give them, and come out in request order.
 * Any function here that answers a request may free it.
 */
#pragma once

#include "base/memory.h"
#include "proxy/client.h"
#include "proxy/rider.h"

/* What one client's requests, replies and output may occupy before its input has to wait. */
#define CLIENT_BUDGET (2 * MIB)
/* What it may still occupy when max_buffer_memory is used up. */
#define SMALL_ALLOWANCE (16 * KIB)

static inline size_t delivery_budget(const struct client *client)
{
    return worker_spare_memory(client->worker) > 0 ? CLIENT_BUDGET : SMALL_ALLOWANCE;
}

#define ERROR_NO_SERVER "SERVER_ERROR no server available\r\n"

/* Adds an in-flight request to the end of the queue. */
struct request *delivery_enqueue(struct client *client, const struct command *command,
                                 struct slice value);

/* Answers `command` with `text`, once the replies before it have gone out. */
void delivery_say(struct client *client, const struct command *command, struct slice text);
void delivery_refuse(struct client *client, const struct command *command, const char *error);

/* `reply` is borrowed, and NULL if the server had nothing to say. */
void delivery_reply(struct request *request, const struct reply *reply);
void delivery_fail(struct request *request, enum outcome outcome);

/* No key is claimed while the mark is on. It comes off when nothing is in flight. */
void delivery_mark_flushing(struct client *client, bool is_flushing);

/* Goes on after the output has drained, or the client has closed. */
void delivery_resume(struct client *client);
