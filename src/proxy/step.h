/* A command that a worker sends on its own account. It is never retried, and frees itself. Its CAS
 * values are the server's own numbers, unless it is a copy of a client's command. */
#pragma once

#include "proxy/message.h"
#include "proxy/worker.h"

struct step;

/* `reply` is borrowed. It is NULL for a retrieval that missed, a quiet `ma`, or a lost step. */
typedef void step_handler(const struct step *step, const struct reply *reply);

/* Who hears of a step's end, and what it was about. */
struct step_sender {
    step_handler *ended; /* NULL if nobody does */
    void *context;
    void *subject;
};

struct step {
    struct message message;
    struct step_sender sender;
    struct server *server;
    bool is_lost;
};

/* A step for a server that takes no requests is lost before these return. */
void step_send(struct worker *worker, struct server *server, struct step_sender sender,
               struct message *message);

/* A meta command for any key; an ms stores an empty value. */
struct message *step_meta(struct worker *worker, enum verb verb, struct slice key,
                          const char *flags);
struct message *step_command(struct worker *worker, const struct command *command,
                             struct slice value);
struct message *step_copy(struct worker *worker, const struct message *message);

/* The commands of protocol/item.h, in a form that `server` knows. */
struct message *step_deleting(struct worker *worker, struct slice key);
struct message *step_fetching(struct worker *worker, struct slice key, const struct server *server);
struct message *step_inspecting(struct worker *worker, struct slice key,
                                const struct server *server);

/* These two read the reply to the last of those. */
bool step_found_item(const struct reply *reply);

/* Whether the server may have an item that is older than its leftover mark. */
bool step_found_leftover(const struct step *step, const struct reply *reply);

/*
 * Call with the reply to an mg. Whoever first reads a stale item wins the right to refresh it, and
 * that is meant for a client.
 */
void step_give_back_win(struct worker *worker, const struct step *step, const struct reply *reply);

/* For a message with `is_step` that has left its link. */
void step_end(struct worker *worker, struct message *message, const struct reply *reply,
              bool is_lost);
