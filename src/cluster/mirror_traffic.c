#include "cluster/mirror_traffic.h"

#include <stdlib.h>

#include "base/array.h"
#include "base/memory.h"

void mirror_traffic_init(struct mirror_traffic_list *list, size_t worker_count)
{
    *list = (struct mirror_traffic_list){.worker_count = worker_count};
    pthread_mutex_init(&list->mutex, NULL);
}

void mirror_traffic_free(struct mirror_traffic_list *list)
{
    for (struct mirror_traffic *traffic; (traffic = list->first) != NULL; free(traffic)) {
        list->first = traffic->next;
        free(traffic->source);
        free(traffic->mirror);
    }
}

struct mirror_traffic *mirror_traffic_find(struct mirror_traffic_list *list, const char *source,
                                           const char *mirror)
{
    pthread_mutex_lock(&list->mutex);
    struct mirror_traffic *traffic = list->first;
    while (traffic != NULL &&
           (strcmp(traffic->source, source) != 0 || strcmp(traffic->mirror, mirror) != 0))
        traffic = traffic->next;
    if (traffic == NULL) {
        traffic = memory_zeroed(1, sizeof *traffic + list->worker_count * sizeof *traffic->workers);
        traffic->next = list->first;
        traffic->source = memory_string(slice_of(source));
        traffic->mirror = memory_string(slice_of(mirror));
        list->first = traffic;
    }
    pthread_mutex_unlock(&list->mutex);
    return traffic;
}

void mirror_traffic_add_up(const struct mirror_traffic_list *list,
                           const struct mirror_traffic *traffic, struct mirror_counts *total)
{
    ARRAY_EACH (part, traffic->workers, list->worker_count) {
        for (enum mirror_side side = SIDE_SOURCE; side <= SIDE_MIRROR; side++) {
            for (size_t figure = 0; figure < MIRROR_FIGURE_COUNT; figure++)
                counter_add(&total->figures[side][figure], part->figures[side][figure]);
            histogram_merge(&total->durations[side], &part->durations[side]);
        }
    }
}

uint64_t mirror_traffic_pending(struct mirror_traffic_list *list)
{
    struct mirror_counts total = {0};
    pthread_mutex_lock(&list->mutex);
    for (const struct mirror_traffic *traffic = list->first; traffic != NULL;
         traffic = traffic->next)
        mirror_traffic_add_up(list, traffic, &total);
    pthread_mutex_unlock(&list->mutex);
    return total.figures[SIDE_MIRROR][MIRROR_PENDING];
}
