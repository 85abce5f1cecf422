#include "placement/zones.h"

#include "base/memory.h"

void zones_build(struct placement *placement, const struct member *members)
{
    placement->zone_of_server = memory_zeroed(placement->count, sizeof *placement->zone_of_server);
    placement->zone_sizes = memory_zeroed(placement->count, sizeof *placement->zone_sizes);
    for (size_t member = 0, servers = 0; member < placement->count; member++) {
        if (members[member].server < servers)
            continue;
        size_t first = 0;
        while (first < member && members[first].zone != members[member].zone)
            first++;
        size_t zone = first < member ? placement->zone_of_server[members[first].server]
                                     : placement->zone_count++;
        placement->zone_of_server[servers++] = (uint16_t)zone;
        placement->zone_sizes[zone]++;
    }
}

static size_t count_in_zone(const struct placement *placement, const uint16_t *list, size_t length,
                            size_t zone)
{
    size_t count = 0;
    ARRAY_EACH (member, list, length)
        count += placement->zone_of_server[*member] == zone;
    return count;
}

/* Returns the fewest of the chosen replicas that any zone has, among those with a member left. */
static size_t fewest_in_a_zone(const struct placement *placement, const uint16_t *list,
                               size_t chosen)
{
    size_t fewest = placement->zone_count > chosen ? 0 : SIZE_MAX;
    for (size_t zone = 0; zone < placement->zone_count && fewest > 0; zone++) {
        size_t count = count_in_zone(placement, list, chosen, zone);
        if (count < placement->zone_sizes[zone])
            fewest = MIN(fewest, count);
    }
    return fewest;
}

bool zones_choose_replicas(const struct placement *placement, uint16_t *list, size_t length)
{
    for (size_t chosen = 1; chosen < MIN(placement->plan.replicas, placement->server_count);
         chosen++) {
        size_t fewest = fewest_in_a_zone(placement, list, chosen), next = chosen;
        while (next < length && count_in_zone(placement, list, chosen,
                                              placement->zone_of_server[list[next]]) > fewest)
            next++;
        if (next >= length)
            return false;
        uint16_t member = list[next];
        memmove(list + chosen + 1, list + chosen, (next - chosen) * sizeof *list);
        list[chosen] = member;
    }
    return true;
}
