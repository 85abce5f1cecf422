#include "net/pacer.h"

#include "base/array.h"

#define FEWEST_CLIENTS 3
#define SHARE_OF_QUEUEING 2
/* A shorter pause costs more than it saves. */
#define SHORTEST_PERIOD UINT64_C(25000)
#define LONGEST_PERIOD UINT64_C(60000)
/* Samples are capped, so that one stall does not keep the average up. */
#define LONGEST_SAMPLE (4 * LONGEST_PERIOD * SHARE_OF_QUEUEING)

void pacer_sample(struct pacer *pacer, struct round_trips *trips, uint64_t round_trip)
{
    /* The minimum creeps upward, in case the route has become longer. */
    trips->fastest += trips->fastest / 1024 + 1;
    if (trips->fastest == 1 || round_trip < trips->fastest)
        trips->fastest = round_trip;
    uint64_t sample = pacer->waiting_clients >= FEWEST_CLIENTS ? round_trip - trips->fastest : 0;
    pacer->queueing -= pacer->queueing / 8;
    pacer->queueing += MIN(sample, LONGEST_SAMPLE) / 8;
}

uint64_t pacer_period(const struct pacer *pacer)
{
    uint64_t period = pacer->queueing / SHARE_OF_QUEUEING;
    if (!pacer->enabled || period < SHORTEST_PERIOD)
        return 0;
    return MIN(period, LONGEST_PERIOD);
}
