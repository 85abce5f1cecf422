/*
 * A simulated memcached process: commands in, replies out. It knows nothing of the network, has no
 * clock and no source of chance of its own, and does no I/O, so equal calls give equal results.
 * The caller owns each server. A slice that a server hands out lasts until the next call on it.
 */
#pragma once

#include <stdint.h>

#include "base/slice.h"
#include "simulator/kernel/bytes.h"

struct memcached_options {
    uint64_t release;      /* A RELEASE_NUMBER of protocol/release.h. */
    size_t page_size;      /* A real server's is 1 MiB. A smaller one fills up with fewer items. */
    size_t pages;          /* As on a real server, a size class gets its first page regardless. */
    bool refuses_flush;    /* -F */
    bool refuses_eviction; /* -M */
    bool refuses_dumps;    /* -X */
    /* A cold item that is read stays out of `metadump all` for the rest of that second. */
    bool has_idle_lru_thread;
    bool is_managed;     /* It refuses what ElastiCache does: lru_crawler, me, stats settings. */
    bool has_extstore;   /* See memcached_move_to_disk(). */
    bool has_wide_flags; /* It was built with client flags of 64 bits. */
};

/* One key's part of a command that has been run. A command without a key has an empty one. */
struct memcached_command {
    struct slice verb;
    struct slice key;   /* It is decoded, if it came in base64. */
    struct slice value; /* The data block without its terminator, or empty. */
    bool has_found;     /* The key had an item when the command began. */
    bool has_changed;   /* The command stored, altered or removed an item, or flushed the server. */
};

enum removal {
    REMOVAL_DELETED, /* By a command on its key, other than one that stores a new value. */
    REMOVAL_FLUSHED,
    REMOVAL_EVICTED,
};

/*
 * Any function may be NULL. They may call memcached_peek() on any server, and nothing else.
 *
 * To give an item an expiry in the past, as `touch KEY -1` does, deletes it, and so does a set that
 * finds no room. To set its expiry, or to win the right to refresh it, changes it. A delayed flush
 * changes nothing at first, and its removals are reported from memcached_set_time().
 */
struct memcached_observer {
    void (*ran)(void *context, const struct memcached_command *command);
    /* It is called just after an item that had not expired is gone, and before ran(). */
    void (*removed)(void *context, struct slice key, enum removal removal);
    /* From 1.6.25 a flush can miss an item that was read in that second. This says if it does. */
    bool (*survives_flush)(void *context, struct slice key);
    void *context;
};

/* The state of one connection. Start from zero. */
struct memcached_session {
    size_t skipping; /* The bytes of a refused value that are still to come. */
    bool has_ended;  /* The server closes the connection, once it has sent what is in the output. */
};

struct memcached *memcached_create(const struct memcached_options *options,
                                   const struct memcached_observer *observer, int64_t unix_time);
void memcached_destroy(struct memcached *server);

/* The time never falls. */
void memcached_set_time(struct memcached *server, int64_t unix_time);

/*
 * Runs the first command of `input`, and appends its reply to `output`. Returns how many bytes it
 * has used, which is 0 if the command is not whole yet.
 */
size_t memcached_run(struct memcached *server, struct memcached_session *session,
                     struct slice input, struct bytes *output);

/* Whether a get would hit, and with which value if `value` is not NULL. It changes nothing. */
bool memcached_peek(const struct memcached *server, struct slice key, struct slice *value);

/* Visits each item that a get would hit, in a fixed order. `seconds` is 0 if it never expires. */
typedef void memcached_visitor(void *context, struct slice key, struct slice value,
                               int64_t seconds);
void memcached_each(const struct memcached *server, memcached_visitor *visit, void *context);

/* Evicts the key's item, if it has one, as if it had come to the end of its list. */
void memcached_evict(struct memcached *server, struct slice key);

/* Under `has_extstore`, the key's item can still be read, but append and prepend are refused. */
void memcached_move_to_disk(struct memcached *server, struct slice key);

/* Stores another application's items, named other:NUMBER, without calling ran(). */
void memcached_crowd(struct memcached *server, size_t count, size_t value_size);
