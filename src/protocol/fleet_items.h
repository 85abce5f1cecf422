/*
 * The keys of the items that a fleet's proxies share, and the format of a journal. Workers write
 * journals and the control thread reads them. It is pure, so any thread may use it.
 *
 * A journal is the hints of one outage on one server. Its *index* lists its *segments*, each by
 * SEGMENT_NAME_LENGTH hexadecimal digits. A segment has one writer, and holds keys, each after one
 * byte that gives its length. The journal's *gate* is a number, which a sweep raises to shut it.
 *
 * Gate and index each start with a random *token* of whoever created them. The writers remember the
 * first, and the server's directory names the second. So one that was lost, and then created again
 * by a slower proxy, does not pass for intact.
 */
#pragma once

#include "protocol/item.h"

#define FLEET_KEY_PREFIX OWN_KEY_PREFIX "fleet:"
#define SEGMENT_NAME_LENGTH 16
#define JOURNAL_SECONDS (30 * 24 * 60 * 60)
/* One that is swept or given up lasts this long, for another sweep that may be reading it. */
#define SPENT_JOURNAL_SECONDS 60

#define ERROR_FLEET_KEY "CLIENT_ERROR this key belongs to the proxies\r\n"

static inline bool fleet_owns_key(struct slice key)
{
    return slice_starts_with(key, SLICE(FLEET_KEY_PREFIX));
}

struct fleet_key {
    char text[sizeof FLEET_KEY_PREFIX + 32];
};

/* `kind` is a word of at most 14 letters, such as "gate". */
struct fleet_key fleet_key(const char *kind, uint64_t id);

/* The key lasts until the end of the statement. */
#define FLEET_KEY(kind, id) slice_of(fleet_key(kind, id).text)

/* A mark (cluster/holders.h) is an empty item. Proxies without a fleet share these too. */
#define MARK_SECONDS JOURNAL_SECONDS
#define MARK_KEY(id) FLEET_KEY("mark", id)

/* Each writes a value with its terminator, and returns the position after that. */
char *journal_put_hint(char out[KEY_MAX_LENGTH + 3], struct slice key);
char *journal_put_segment(char out[SEGMENT_NAME_LENGTH + 3], uint64_t segment);

/* Each removes one entry. It fails at the end, and leaves some text only if that is malformed. */
bool journal_take_hint(struct slice *segment, struct slice *key);
bool journal_take_segment(struct slice *index, uint64_t *segment);

/* Tokens are not 0. A journal's two are kept in one number, which is their sum once shifted. */
#define TOKEN_BITS 24
#define GATE_TOKEN(tokens) ((tokens) >> TOKEN_BITS)
#define INDEX_TOKEN(tokens) ((tokens) & ((UINT64_C(1) << TOKEN_BITS) - 1))

/* Writes an open gate's value, like the functions above. An index starts like a list of one. */
char *journal_put_gate(char out[SEGMENT_NAME_LENGTH + 3], uint64_t token);

/* Each returns 0 if the value has no token. The second removes the token from the index. */
uint64_t journal_gate_token(struct slice gate);
uint64_t journal_take_index_token(struct slice *index);

bool journal_gate_is_open(struct slice gate, uint64_t token);
