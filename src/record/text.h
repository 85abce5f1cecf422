/*
 * A record (record/record.h) as the servers hold it. The text is treated as hostile.
 *
 *     mcring-fleet 1
 *     origin ORIGIN GENERATION
 *     current ID RING                  RING is as in config/ring.h
 *     announced ID RING                at most one
 *     former ID RING                   the newest first
 *     proposal SERIAL ID PROXY
 *     debt SERVER COUNT...             in the order of enum debt_count
 *     address SERVER SERIAL IP PORT    for each server that has a host name
 *     journals SERVER SERIAL VALUE KIND...     notes on each open outage; see enum note_kind
 *
 * A server is named by outages_shared_id(). Generation 0 is a fleet that is being founded.
 *
 * Release 2 shares this format, and would overwrite a record with any other line. It reads a note
 * as a journal on a server that was removed, and so has the absent server flushed. It also keeps
 * the debt of a ring, which stands under the ring's id as if that were a server that has left, and
 * the notices, which stand in the same way under the id 1.
 */
#pragma once

#include "record/record.h"

#define RECORD_LARGEST (1000 * KIB)

enum record_status {
    RECORD_VALID,
    RECORD_INVALID,
    RECORD_OF_LATER_FORMAT,
};

/* Sets a tidy record if the text is valid, and a zeroed one otherwise. */
enum record_status record_parse(struct record *record, struct slice text);

/* Returns the text, followed by a terminator that its length leaves out. The caller frees it. */
struct slice record_format(const struct record *record);
