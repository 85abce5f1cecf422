#include "proxy/haul.h"

#include <stdlib.h>

#include "base/memory.h"
#include "proxy/move.h"

struct haul *haul_create(struct worker *worker)
{
    struct haul *haul = memory_zeroed(1, sizeof *haul);
    haul->references = 1;
    haul->worker = worker;
    sem_init(&haul->finished, 0, 0);
    return haul;
}

void haul_add(struct haul *haul, struct slice key)
{
    slice_put(haul->keys[haul->count], key);
    haul->lengths[haul->count++] = (uint8_t)key.length;
}

void haul_release(struct haul *haul)
{
    if (--haul->references == 0) {
        sem_destroy(&haul->finished);
        free(haul);
    }
}

/* A key that failed turns up again in the next listing. */
static void after_move(void *context, enum move_result result)
{
    struct haul *haul = context;
    if (--haul->outstanding == 0) {
        sem_post(&haul->finished);
        haul_release(haul);
    }
}

static void receive(void *letter)
{
    struct haul *haul = *(struct haul **)letter;
    haul->outstanding = haul->count;
    for (size_t index = 0; index < haul->count; index++)
        move_start(haul->worker, (struct slice){haul->keys[index], haul->lengths[index]},
                   MOVE_IN_BACKGROUND, after_move, NULL, haul);
}

void haul_send(struct haul *haul)
{
    haul->references++;
    loop_post(&haul->worker->loop, receive, &haul, sizeof(struct haul *));
}
