#include "net/pacer.h"

#include "base/array.h"

#define FEWEST_CLIENTS 3
/* A shorter pause costs more than it saves. */
#define SHORTEST_PERIOD UINT64_C(25000)
/* A long queue, as with many servers that each get few requests, pays for a longer pause. */
#define USUAL_PERIOD UINT64_C(60000)
#define LONGEST_PERIOD UINT64_C(250000)
/* Where each read from a server brings this many replies, a pause only adds a wake-up. */
#define REPLIES_WORTH_A_WAKE 32
#define USUAL_PASSES 4
#define MOST_PASSES 8

void pacer_sample(struct pacer *pacer, struct round_trips *trips, uint64_t round_trip)
{
    /* The minimum creeps upward, in case the route has become longer. */
    trips->fastest += trips->fastest / 1024 + 1;
    if (trips->fastest == 1 || round_trip < trips->fastest)
        trips->fastest = round_trip;
    uint64_t sample = pacer->waiting_clients >= FEWEST_CLIENTS ? round_trip - trips->fastest : 0;
    /* Samples are capped, so that it takes many slow round trips to raise the average far. */
    sample = MIN(sample, MAX(8 * USUAL_PERIOD, MIN(2 * pacer->queueing, 8 * LONGEST_PERIOD)));
    pacer->queueing += sample / 8 - pacer->queueing / 8;
}

/* A more eager pause would save CPU on short connections, but delays clients of a pool with room.
 */
uint64_t pacer_period(const struct pacer *pacer)
{
    uint64_t queueing = pacer->queueing;
    if (!pacer->enabled || queueing / 2 < SHORTEST_PERIOD)
        return 0;
    return MAX(MIN(queueing / 2, USUAL_PERIOD), MIN(queueing / 4, LONGEST_PERIOD));
}

uint64_t pacer_pause(const struct pacer *pacer)
{
    return pacer->replies >= PACER_READS * REPLIES_WORTH_A_WAKE ? 0 : pacer_period(pacer);
}

unsigned pacer_passes(const struct pacer *pacer)
{
    return pacer_period(pacer) > USUAL_PERIOD ? MOST_PASSES : USUAL_PASSES;
}
