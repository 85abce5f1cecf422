/*
 * The bytes that this proxy has exchanged with the servers of each zone. The cluster owns the list.
 * Only the control thread adds to it and reads it, and any thread may count.
 */
#pragma once

#include "config/config.h"

struct zone_traffic {
    struct zone_traffic *next;
    struct zone zone;
    _Atomic uint64_t sent;
    _Atomic uint64_t received;
};

/* Returns NULL for no zone, or if there are too many. An entry lasts as long as its list. */
struct zone_traffic *zone_traffic_find(struct zone_traffic **list, const struct zone *zone);

void zone_traffic_free(struct zone_traffic *list);

/* Accepts NULL. */
static inline void zone_traffic_count(struct zone_traffic *traffic, uint64_t sent,
                                      uint64_t received)
{
    if (traffic != NULL && sent > 0)
        atomic_fetch_add_explicit(&traffic->sent, sent, memory_order_relaxed);
    if (traffic != NULL && received > 0)
        atomic_fetch_add_explicit(&traffic->received, received, memory_order_relaxed);
}
