/* A few keys that the background mover has a worker move. Both sides hold a reference. */
#pragma once

#include <semaphore.h>

#include "protocol/token.h"
#include "proxy/worker.h"

#define HAUL_MOST_KEYS 64

struct haul {
    _Atomic unsigned references;
    sem_t finished;
    struct worker *worker;
    size_t count;
    size_t outstanding;
    uint8_t lengths[HAUL_MOST_KEYS];
    char keys[HAUL_MOST_KEYS][KEY_MAX_LENGTH];
};

/* These are for the mover's thread. The worker must be running. */
struct haul *haul_create(struct worker *worker);
void haul_add(struct haul *haul, struct slice key);

/* Needs at least one key. `finished` is posted once each has been tried. */
void haul_send(struct haul *haul);
void haul_release(struct haul *haul);
