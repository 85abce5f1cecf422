/*
 * Storing and counting, which the classic and the meta commands share. These functions change the
 * cache and fill in the call's report. The reply is the caller's business, unless it is an error.
 */
#pragma once

#include "base/decimal.h"
#include "simulator/memcached/call.h"

enum update_mode {
    UPDATE_SET,
    UPDATE_ADD,
    UPDATE_REPLACE,
    UPDATE_APPEND,
    UPDATE_PREPEND,
    UPDATE_CAS,
};

enum update_result {
    UPDATE_DONE,
    UPDATE_NOT_STORED,
    UPDATE_EXISTS,
    UPDATE_NOT_FOUND,
    UPDATE_ENDED, /* An error has been sent, or the call is incomplete. */
};

struct update {
    enum update_mode mode;
    struct slice key;
    size_t length;
    uint64_t flags;
    int64_t expires;
    uint64_t expected_cas;   /* 0 matches no item under UPDATE_CAS, and any item otherwise. */
    uint64_t explicit_cas;   /* If this is 0, the server chooses. */
    bool is_base64;          /* The key came in base64. */
    bool creates;            /* An append or prepend to nothing stores its value. */
    bool accepts_older_cas;  /* An older token stores the value too, but as a stale one. */
    bool deletes_on_failure; /* If the value finds no room, the old one goes. */
};

/* Takes the call's data block and stores it. `stored` is set if the result is UPDATE_DONE. */
enum update_result update_store(struct call *call, const struct update *update,
                                struct cache_item **stored);

struct counter_update {
    struct slice key;
    bool is_decrement;
    uint64_t delta;
    uint64_t expected_cas; /* 0 matches any item. */
};

struct counter_result {
    struct cache_item *item;
    uint64_t number;
    bool has_moved; /* The number had outgrown its item, so `item` is a new one. */
};

/* `result` is set if UPDATE_DONE is returned. */
enum update_result update_counter(struct call *call, const struct counter_update *update,
                                  struct counter_result *result);
