/*
 * Saves a round trip for `incr` while a key's lock is kept from one write batch to the next. The
 * count is then known, so the secondaries are given the result while the primary is still counting.
 * The coordinator calls it, on the worker's thread.
 */
#pragma once

#include "replication/batch.h"

/* Call just after the commands have been sent. Returns whether it has sent their result too. */
bool counting_predict(struct write_batch *batch);

/* Call when all have answered that. The secondaries are outdated if the prediction was wrong. */
void counting_verify(struct write_batch *batch);
