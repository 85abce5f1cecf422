/*
 * A probe writes the harmless questions that show what a server can do, and reads their answers. It
 * does no I/O. A server connection's handshake owns it (backend/handshake.h), on that thread.
 *
 * An unknown command may get any number of lines, so each question is followed by `version`, whose
 * answer marks the end. Some servers close the connection instead. Questions are therefore sent in
 * rounds, and a round that closes the connection can be left out next time.
 */
#pragma once

#include "protocol/release.h"

enum probe_round {
    PROBE_META,
    PROBE_GAT,
    PROBE_SETTINGS,
    PROBE_MARK, /* This round is sent together with PROBE_SETTINGS, unless that is left out. */
};

#define PROBE_TEXT_LIMIT 512

struct probe {
    struct release release;
    unsigned skipped_rounds; /* Bit N is set if round N is left out. */
    size_t question;         /* This is the index of the question that is being answered. */
    size_t asked_until;
    size_t lines; /* The current answer has had this many lines so far. */
};

/* `version` is the text after VERSION. Call probe_ask() next. */
void probe_begin(struct probe *probe, struct slice version, unsigned skipped_rounds);

/* Writes the next round and returns the position after it, or `out` once `release` is whole. */
char *probe_ask(struct probe *probe, char out[PROBE_TEXT_LIMIT]);

/* Takes a line without its terminator. Returns whether that line completes the round. */
bool probe_read_line(struct probe *probe, struct slice line);

/* Returns the round that was last asked. */
enum probe_round probe_round(const struct probe *probe);
