/*
 * Words the text reply to a binary client's command as that client's response, and writes it to the
 * client's output. client/replies.h calls it in request order, on the worker's thread.
 */
#pragma once

#include "client/client.h"

/* `text` is empty for a miss. `message` is the command that it answers, or NULL for a login. */
void binary_reply(struct client *client, struct binary_tag tag, const struct message *message,
                  struct slice text);
