/*
 * A call is one command while the simulated server runs it: its words, its data block, its reply,
 * and what the observer will be told. It lives on the stack of memcached_run().
 */
#pragma once

#include "simulator/memcached/cache.h"
#include "simulator/memcached/words.h"

#define BAD_FORMAT "CLIENT_ERROR bad command line format"
#define BAD_EXPTIME "CLIENT_ERROR invalid exptime argument"

/* Only a retrieval may have more, and that reads `arguments`. */
#define MOST_WORDS 24

struct call {
    struct cache *cache;
    struct memcached_session *session;
    struct bytes *output;
    struct slice words[MOST_WORDS]; /* The first is the verb. */
    size_t word_count;
    struct slice arguments; /* This is the line after the verb. */
    struct slice unread;    /* This is the input after what the command has taken. */
    bool is_incomplete;     /* Its data block has not all come, and nothing has been done. */
    bool is_silent;
    bool is_reported;
    struct memcached_command report;
    struct cache_item *retimed; /* The command has set the expiry of this item. */
    char decoded_key[LONGEST_KEY];
};

typedef void call_handler(struct call *call);

static inline bool call_has(const struct call *call, enum behaviour behaviour)
{
    return cache_has(call->cache, behaviour);
}

/* Makes the call silent if its last word asks for that. */
void call_heed_noreply(struct call *call);

/* These add to the reply, unless the call is silent. call_reply() also ends the line. */
void call_write(struct call *call, struct slice text);
void call_write_number(struct call *call, struct slice prefix, uint64_t number);
void call_reply(struct call *call, const char *text);

/* Says which key the command is about, and returns its live item or NULL. */
struct cache_item *call_find(struct call *call, struct slice key);

/* Takes the data block and its terminator, unchecked. Fails if they are not whole yet. */
bool call_take_block(struct call *call, size_t length, struct slice *block);

/* Passes over the data block of a refused command. If this fails, the caller must do nothing. */
bool call_skip_block(struct call *call, size_t length);

void call_set_expiry(struct call *call, struct cache_item *item, int64_t expires);
void call_delete(struct call *call, struct cache_item *item);

/* Tells the observer what has been done since call_find(). Every call is reported at least once. */
void call_report(struct call *call);
