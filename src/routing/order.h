/*
 * Which of a client's requests must end before a later one starts, on the worker's thread. Requests
 * on different keys normally run side by side. But a client may send a command on a lock together
 * with one on the key that the lock guards, and those must keep their order:
 *
 * - KEY.lock counts as KEY. The dot may also be a colon, an underscore or a hyphen.
 * - A read waits for every `add`, which may be taking a lock of any name.
 * - A delete of a key that this client has lately added waits for every request.
 */
#pragma once

#include "routing/pipeline.h"

#define LOCK_SUFFIX "lock"

static inline bool order_names_lock(struct slice key)
{
    size_t length = sizeof LOCK_SUFFIX - 1;
    if (key.length <= length + 1 ||
        memcmp(key.data + key.length - length, LOCK_SUFFIX, length) != 0)
        return false;
    char separator = key.data[key.length - length - 1];
    return separator == '.' || separator == ':' || separator == '_' || separator == '-';
}

void order_note_lock_use(struct request *request);

/* Call when the router gets a request, and order_leave() when it is answered. */
static inline void order_enter(struct request *request)
{
    const struct message *message = &request->message;
    bool may_use_lock = (message->traits & TRAIT_ONCE) || order_names_lock(message->key) ||
                        ((message->traits & TRAIT_WRITES) && message->value_length == 0);
    if (may_use_lock && request->lock_use == 0)
        order_note_lock_use(request);
}

void order_leave(struct request *request);

/* If this is false, a request that goes straight to its server's connection need not wait. */
static inline bool order_may_matter(const struct request *request)
{
    const struct pipeline *pipeline = request->pipeline;
    return pipeline->slow_paths > 0 || pipeline->named_locks > 0 ||
           (request->lock_use & LOCK_USE_RELEASES) ||
           (pipeline->adds > 0 && (request->message.traits & TRAIT_FETCHES));
}

/* Whether an earlier request of its client is in flight, which it must not overtake. */
bool order_must_wait(const struct request *request);
