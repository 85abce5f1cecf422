/*
 * The messages that a connection has not written yet, and their batching. Older servers make one
 * socket write for each line, so neighbouring gets are merged into one line, whichever clients they
 * came from, and writes to other keys go first to keep that line whole. It does no I/O.
 */
#pragma once

#include "backend/message.h"

struct send_queue {
    struct message_queue messages;
    struct message **reads; /* Where the plain reads that end the queue start, or NULL. */
    uint32_t read_count;
};

void send_queue_init(struct send_queue *queue);
void send_queue_add(struct send_queue *queue, struct message *message);
struct message *send_queue_pop(struct send_queue *queue);

/* Moves all of `older`, which must not be empty, to the front of the queue. */
void send_queue_add_in_front(struct send_queue *queue, struct message_queue *older);

/*
 * The first message must be a retrieval. Appends one line to `output` with its key and those that
 * can share the line, and moves those messages to `written`. The connection has already sent
 * `sent` bytes in front of `output`.
 */
void send_queue_write_retrievals(struct send_queue *queue, struct buffer *output,
                                 struct blocks *blocks, uint64_t sent,
                                 struct message_queue *written);
