/*
 * How the steps of a write batch send their messages to its holders, on the worker's thread. Each
 * message is counted, and the batch goes on to its next step when all have finished.
 */
#pragma once

#include "replication/batch.h"

/* Takes over one of the proxy's own messages. Its context is the batch, unless it has one. */
void fanout_send(struct write_batch *batch, struct server *server, struct message *message,
                 message_callback *done);

/* Like fanout_send(), for a command that may store something: a stand-in caps its lifetime. */
void fanout_write(struct write_batch *batch, const struct holder *holder, struct message *message,
                  message_callback *done);

void fanout_delete(struct write_batch *batch, const struct holder *holder);
void fanout_delete_everywhere(struct write_batch *batch, message_callback *done);

/* Has the batch replace a holder that has failed, or end if that is its primary or home. */
void fanout_note_loss(struct write_batch *batch, struct holder *holder);

/* Call when something has ended that was counted in `outstanding`, and is no message. */
void fanout_count_done(struct write_batch *batch);

/* Every callback of a batch's message must end by calling this. */
void fanout_count_reply(struct write_batch *batch, const struct message *message,
                        enum outcome outcome);

/* The callback for a message whose reply does not matter. */
message_callback fanout_on_done;

/* The callback for a write to a secondary. If that is refused, its old item is deleted. */
message_callback fanout_on_replicated;
