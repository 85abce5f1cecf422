/*
 * Works out from a command and its answer what it has done to its item, so that a mirror can be
 * made to match. It keeps nothing, and any thread may use it.
 */
#pragma once

#include "backend/message.h"
#include "protocol/item.h"

enum effect_kind {
    EFFECT_NONE,
    EFFECT_STORED,  /* The item is now `item`. */
    EFFECT_TOUCHED, /* If there is an item, it now has the `exptime` of `item`. */
    EFFECT_CHANGED, /* Only a read can tell what the item is now. */
    EFFECT_DELETED, /* There is no item, or the write has failed and shows that it is outdated. */
};

struct effect {
    enum effect_kind kind;
    struct item item; /* It points into the message. */
};

struct effect effect_of(const struct message *message, enum outcome outcome,
                        const struct reply *reply);
