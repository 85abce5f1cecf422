#include "cluster/zone_traffic.h"

#include <stdlib.h>

#include "base/memory.h"

#define MOST_ZONES 256

struct zone_traffic *zone_traffic_find(struct zone_traffic **list, const struct zone *zone)
{
    size_t count = 0;
    for (; *list != NULL && (*list)->zone.id != zone->id; list = &(*list)->next)
        count++;
    if (*list == NULL && zone->id != 0 && count < MOST_ZONES) {
        *list = memory_zeroed(1, sizeof **list);
        (*list)->zone = *zone;
    }
    return *list;
}

void zone_traffic_free(struct zone_traffic *list)
{
    for (struct zone_traffic *next; list != NULL; list = next) {
        next = list->next;
        free(list);
    }
}
