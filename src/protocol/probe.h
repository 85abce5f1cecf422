/*
 * The harmless questions that show what a server can do, and the reading of their answers. Pure.
 *
 * An unknown command may get any number of lines, so each question is followed by `version`, whose
 * answer marks the end. Some servers close the connection instead. Questions are therefore sent in
 * rounds, and a round that does that can be left out.
 */
#pragma once

#include "protocol/release.h"

enum probe_round {
    PROBE_META,
    PROBE_GAT,
    PROBE_SETTINGS,
    PROBE_MARK, /* it follows the settings without a wait, unless those are left out */
    PROBE_ROUND_COUNT,
};

#define PROBE_TEXT_LIMIT 512

struct probe {
    struct release release;
    unsigned skipped_rounds; /* one bit for each */
    size_t question;         /* the one that is being answered */
    size_t asked_until;
    size_t lines; /* of its answer so far */
};

/* `version` is the text after VERSION. Call probe_ask() next. */
void probe_begin(struct probe *probe, struct slice version, unsigned skipped_rounds);

/* Writes the next round and returns the position after it: `out` itself once `release` is whole. */
char *probe_ask(struct probe *probe, char out[PROBE_TEXT_LIMIT]);

/* Takes a line without its terminator. True if that was the last of its round. */
bool probe_hear(struct probe *probe, struct slice line);

/* The round that was last asked. */
enum probe_round probe_round(const struct probe *probe);
