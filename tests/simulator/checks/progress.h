/*
 * The check that every fault ends without an operator. It asks no proxy for its status. It reads
 * keys that do not exist through each, and sees on which servers they are sought.
 */
#pragma once

#include "simulator/world/keys.h"

/* Starts the thread that takes rings out of play once no proxy uses them. */
void progress_init(void);

void progress_note_probe(const struct key *key, size_t server, size_t proxy);

/*
 * Call on a thread, after the last fault. It returns true as soon as each proxy uses every server
 * that it reaches, by the wanted ring, and all keys have been moved and have their copies. It fails
 * the check if that takes over a minute.
 */
bool progress_await(void);

/* Call on a thread, after the load has stopped. It fails the check if a request stays unanswered.
 */
void progress_await_replies(void);

/* Call when a full server has no room for the fleet's record. */
void progress_note_refused_record(size_t server);
