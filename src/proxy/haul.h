/* A few keys that the background mover has a worker move. Both sides hold a reference. */
#pragma once

#include <semaphore.h>

#include "protocol/item.h"
#include "proxy/rider.h"
#include "proxy/worker.h"

#define HAUL_MOST_KEYS 64

struct hauled_key {
    struct rider rider;
    struct haul *haul;
    struct listed_item listed;
    size_t length;
    char bytes[KEY_MAX_LENGTH];
};

struct haul {
    _Atomic unsigned references;
    sem_t finished;
    struct worker *worker;
    size_t count;
    size_t outstanding;
    _Atomic bool has_failed; /* for some key */
    struct hauled_key keys[HAUL_MOST_KEYS];
};

/* These are for the mover's thread. The worker must be running. */
struct haul *haul_create(struct worker *worker);
void haul_add(struct haul *haul, const struct server *source, const struct dumped_item *item);

/* Needs at least one key. `finished` is posted once each has been tried. */
void haul_send(struct haul *haul);
void haul_release(struct haul *haul);
