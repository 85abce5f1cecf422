/*
 * Decides which pending writes a batch takes, and when and how their messages finish. This is where
 * write_quorum applies. The coordinator calls it, on the worker's thread.
 */
#pragma once

#include "replication/batch.h"

/*
 * Takes the writes that are waiting, and fails those that the batch's holders cannot serve. It
 * leaves conditional ones that may not go past a server (backend/passage.h).
 */
void quorum_admit(struct write_batch *batch);

/* Whether enough replicas have answered for the messages to finish before the batch ends. */
bool quorum_allows_early_reply(const struct write_batch *batch);

/* Leaves the hints, and then finishes every message of the batch. */
void quorum_reply(struct write_batch *batch);

/* Finishes the message, with the reply that was kept unless it fails, and frees `write`. */
void quorum_finish(struct blocks *blocks, struct pending_write *write, enum outcome outcome);

void quorum_keep_reply(struct blocks *blocks, struct pending_write *write,
                       const struct reply *reply);
void quorum_forget_reply(struct blocks *blocks, struct pending_write *write);
