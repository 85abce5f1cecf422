#include "cluster/fill.h"

#include <stdlib.h>

#include "base/memory.h"

void fill_init(struct fill *fill)
{
    pthread_mutex_init(&fill->mutex, NULL);
}

void fill_destroy(struct fill *fill)
{
    pthread_mutex_destroy(&fill->mutex);
    free(fill->backlog);
}

void fill_add_to_backlog(struct fill *fill, struct slice key)
{
    if (fill->must_unmark || fill->unfinished >= LONGEST_BACKLOG) {
        fill->must_unmark = true;
        return;
    }
    pthread_mutex_lock(&fill->mutex);
    if (fill->length + key.length + 1 > fill->capacity) {
        fill->capacity = MAX(2 * fill->capacity, KIB);
        fill->backlog = memory_resize(fill->backlog, fill->capacity, 1);
    }
    *slice_put(fill->backlog + fill->length, key) = (char)key.length;
    fill->length += key.length + 1;
    fill->unfinished++;
    pthread_mutex_unlock(&fill->mutex);
}

struct slice fill_take_from_backlog(struct fill *fill, char storage[UINT8_MAX])
{
    size_t length = 0;
    pthread_mutex_lock(&fill->mutex);
    if (fill->length > 0) {
        length = (unsigned char)fill->backlog[--fill->length];
        fill->length -= length;
        memcpy(storage, fill->backlog + fill->length, length);
    }
    if (fill->length == 0) {
        free(fill->backlog);
        fill->backlog = NULL;
        fill->capacity = 0;
    }
    pthread_mutex_unlock(&fill->mutex);
    return (struct slice){storage, length};
}
