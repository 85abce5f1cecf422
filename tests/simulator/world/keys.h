/*
 * The clients' keys, and the operations on them. Both last for the whole run, since they are the
 * history that the checks read. A value names the operation that wrote it.
 */
#pragma once

#include "simulator/world/server_set.h"

/* A key's name is its kind's letter and its number. */
enum key_kind {
    KEY_REGISTER, /* It gets every kind of read and write. */
    KEY_CONSTANT, /* It is written once, so no proxy ever has a reason to invalidate it. */
    KEY_LOCK,     /* Its name is that of the session with its number, and then ".lock". */
    KEY_SESSION,
    KEY_COUNTER,
    KEY_COMPUTED, /* Many clients read it at once, and whoever misses may fill it. */
    KEY_PROBE,    /* It is never written. Where it is sought shows which ring a proxy uses. */
    KEY_KINDS,
};

/* What has happened to a key's item on one server. */
struct item_event {
    uint64_t at;
    size_t server;
    size_t proxy; /* It is NO_PROXY if none caused it. */
    char text[40];
};

struct key {
    char name[12];
    enum key_kind kind;
    size_t number;
    struct operation **writes; /* Those that were acknowledged, in that order. */
    size_t write_count;
    const struct operation *last_set; /* The latest that was sent at the start of a pipeline. */
    struct item_event *events;
    size_t event_count;
    struct server_set visited;  /* Those on which a proxy has ever changed it. */
    struct server_set in_doubt; /* Those that may have it in quarantine. See checks/harm.h. */
    uint64_t found_clean_at;    /* When no server was found to have an old value. */
    unsigned writes_running;
    unsigned deletes_running;
    uint64_t deleted_at; /* When a client's delete last ended. */
    uint64_t stored_at;  /* When a proxy last changed it on any server. */
    uint64_t copied_at;  /* When one last stored a value of it that another had written. */
    uint64_t evicted_at; /* The same as the next, but not in the death of a server. */
    uint64_t lost_at;    /* When a server last lost it, other than to a command on this key. */

    struct server_set servers; /* These three are for key_servers(). */
    struct server_set past_servers;
    uint64_t rings_version;
};

enum operation_kind {
    OPERATION_GET,
    OPERATION_GETS,
    OPERATION_META_GET,
    OPERATION_GAT,
    OPERATION_TOUCH,
    OPERATION_SET,
    OPERATION_META_SET,
    OPERATION_ADD,
    OPERATION_REPLACE,
    OPERATION_APPEND,
    OPERATION_CAS,
    OPERATION_DELETE,
    OPERATION_INCR,
    OPERATION_FLUSH, /* It has no key. */
};

enum result {
    RESULT_UNKNOWN, /* There has been no reply. */
    RESULT_ERROR,
    RESULT_UNSUPPORTED, /* ERROR, which a server without meta commands causes. */
    RESULT_MISS,        /* A read has missed, or a command has changed nothing. */
    RESULT_DONE,
};

struct operation {
    size_t id;
    enum operation_kind kind;
    struct key *key;
    size_t proxy;
    const struct process *process;
    size_t pipeline; /* Operations that were sent together have the same, and run in order. */
    uint64_t start;
    uint64_t end; /* It is NEVER unless the operation is known to be over. */
    enum result result;
    uint64_t
        number; /* A CAS token, the result of an incr, or an append's index in checks/once.c. */
    size_t padding;
    const struct operation *follows; /* Its key's `last_set`, as it was sent. */
    bool is_alone;                   /* No other write of its key was running as it was sent. */
    bool is_exempt; /* Its proxy shared no server with the others, so nothing is promised. */
    bool came_late; /* Its value has reached a server on a connection that had been given up. */
};

/* A counter starts from the id of the `add` that made it, times this. */
#define COUNTER_STEP 1000000
#define LOCK_SECONDS 30

void keys_init(void);
size_t keys_count(enum key_kind kind);
struct key *key_at(enum key_kind kind, size_t number);

/* Whether its values name the operations that wrote them. */
static inline bool key_is_register(const struct key *key)
{
    return key->kind == KEY_REGISTER || key->kind == KEY_SESSION || key->kind == KEY_COMPUTED;
}

/* Returns NULL if no client uses that name. */
struct key *key_find(struct slice name);

#define KEYS_EACH(key, kind) ARRAY_EACH (key, key_at(kind, 0), keys_count(kind))

/* The key's replicas under every ring in play, and under every ring that there has been. */
struct server_set key_servers(struct key *key);
struct server_set key_past_servers(struct key *key);

/* Call after the rings in play have changed, so that no ring is missed. */
void keys_follow_rings(void);

void key_note_event(struct key *key, size_t server, size_t proxy, struct slice verb,
                    struct slice value);

struct operation *operation_create(enum operation_kind kind, struct key *key);

/* Returns NULL if there is none. */
struct operation *operation_find(uint64_t id);
/* Call as it is sent. */
void operation_note_sending(struct operation *operation);
void operation_note_reply(const struct operation *operation);

/* Whether a client's flush_all has been under way at any moment since that time. */
bool operation_flush_since(uint64_t time);

const char *operation_verb(enum operation_kind kind);

/* Whether the first was over before the second began, or came earlier in its pipeline. */
bool operation_precedes(const struct operation *first, const struct operation *second);

/*
 * A register's value is "[ID]", some padding, and "<ID>" for each append. This removes the next ID
 * and returns its operation. It returns NULL at the end, and if the value is none of these.
 */
struct operation *value_take_write(struct slice *value);
