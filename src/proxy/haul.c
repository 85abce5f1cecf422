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

void haul_release(struct haul *haul)
{
    if (--haul->references == 0) {
        sem_destroy(&haul->finished);
        free(haul);
    }
}

static void after_move(struct rider *rider, enum outcome outcome, const struct reply *reply)
{
    struct haul *haul = CONTAINER_OF(rider, struct hauled_key, rider)->haul;
    if (outcome != OUTCOME_DONE)
        haul->has_failed = true;
    if (--haul->outstanding == 0) {
        sem_post(&haul->finished);
        haul_release(haul);
    }
}

void haul_add(struct haul *haul, const struct server *source, const struct dumped_item *item)
{
    struct hauled_key *hauled = &haul->keys[haul->count++];
    *hauled = (struct hauled_key){{after_move, .listed = &hauled->listed},
                                  haul,
                                  {source, item->cas, item->exptime},
                                  item->key.length};
    slice_put(hauled->bytes, item->key);
}

static void receive(void *letter)
{
    struct haul *haul = *(struct haul **)letter;
    haul->outstanding = haul->count;
    for (struct hauled_key *key = haul->keys; key < haul->keys + haul->count; key++)
        move_join(haul->worker, (struct slice){key->bytes, key->length}, &key->rider);
}

void haul_send(struct haul *haul)
{
    haul->references++;
    loop_post(&haul->worker->loop, receive, &haul, sizeof(struct haul *));
}
