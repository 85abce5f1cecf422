#include "cluster/transfer.h"

#include <inttypes.h>

#include "base/log.h"
#include "base/memory.h"
#include "proxy/haul.h"

#define NAP_MS 20
#define PROGRESS_LOG_MS (10 * SECOND_MS)
/* Smaller hauls cost the servers more wake-ups, and larger ones hold up clients. */
#define HAULS_PER_SECOND 250
#define MOST_YIELDED 3
#define LINES_PER_VISIT 10
#define FEWEST_VAIN_VISITS 1000
#define BYTES_PER_KEY (8 * KIB)

void transfer_sleep_until(const struct transfer *transfer, uint64_t nanoseconds)
{
    for (uint64_t now; !transfer->cancelled && (now = clock_nanoseconds()) < nanoseconds;) {
        uint64_t nap = nanoseconds - now < NAP_MS * 1000000 ? nanoseconds - now : NAP_MS * 1000000;
        nanosleep(&(struct timespec){.tv_nsec = (long)nap}, NULL);
    }
}

static void wait_for_haul(const struct transfer *transfer, struct haul *haul)
{
    for (struct timespec limit; !transfer->cancelled;) {
        clock_gettime(CLOCK_REALTIME, &limit);
        limit.tv_nsec += NAP_MS * 1000000;
        limit.tv_sec += limit.tv_nsec / 1000000000;
        limit.tv_nsec %= 1000000000;
        if (sem_timedwait(&haul->finished, &limit) == 0)
            return;
    }
}

/* Returns what they cost against the throttle; 0 if no key is left. A large item counts as several.
 */
static uint64_t load_haul(struct transfer *transfer, const struct server *source,
                          struct listing *listing, struct haul *haul)
{
    uint64_t cost = 0;
    for (struct dumped_item item; haul->count < HAUL_MOST_KEYS &&
                                  cost * HAULS_PER_SECOND < transfer->rate &&
                                  listing_next(listing, &item);) {
        haul_add(haul, source, &item);
        cost += 1 + item.size / BYTES_PER_KEY;
        transfer->commons->keys_to_move--;
        transfer->commons->bytes_to_move -= item.size;
    }
    return cost;
}

/* Keys that requests move cost the servers as much, so the mover yields to them, up to a point. */
static uint64_t cost_of_requests(struct transfer *transfer, uint64_t own_cost)
{
    uint64_t total = commons_total(transfer->commons, COUNTER_MOVED_ON_DEMAND);
    uint64_t recent = total - transfer->moved_on_demand;
    transfer->moved_on_demand = total;
    return recent < MOST_YIELDED * own_cost ? recent : MOST_YIELDED * own_cost;
}

/* Moves the next few keys, and takes as long as the throttle asks. False if there were none. */
static bool move_some(struct transfer *transfer, const struct server *source,
                      struct listing *listing)
{
    uint64_t start = clock_nanoseconds();
    struct haul *haul = haul_create(transfer->worker);
    uint64_t cost = load_haul(transfer, source, listing, haul);
    if (cost == 0) {
        haul_release(haul);
        return false;
    }
    haul_send(haul);
    wait_for_haul(transfer, haul);
    transfer->has_failures |= haul->has_failed;
    haul_release(haul);
    cost += cost_of_requests(transfer, cost);
    /* The rate can be raised meanwhile. */
    while (!transfer->cancelled &&
           clock_nanoseconds() < start + cost * 1000000000 / transfer->rate) {
        uint64_t due = start + cost * 1000000000 / transfer->rate,
                 soon = clock_nanoseconds() + NAP_MS * 1000000;
        transfer_sleep_until(transfer, due < soon ? due : soon);
    }
    return true;
}

/* Requests move keys too. Once enough visits have been in vain, a new listing costs less than more.
 */
static bool is_outdated(const struct listing *listing, uint64_t moved)
{
    uint64_t in_vain = listing->given > moved ? listing->given - moved : 0;
    return listing->share.width == 0 &&
           in_vain > listing->lines / LINES_PER_VISIT + FEWEST_VAIN_VISITS;
}

bool transfer_listed(struct transfer *transfer, const struct server *source,
                     struct listing *listing, struct lease *lease, uint64_t *reached_at)
{
    struct commons *commons = transfer->commons;
    uint64_t renewed = 0, logged = 0;
    uint64_t moved_before = commons_total(commons, COUNTER_MOVED_IN_BACKGROUND);
    transfer->has_failures = false;
    for (bool has_more = listing->length > 0; has_more;
         has_more = move_some(transfer, source, listing)) {
        uint64_t now = clock_milliseconds();
        if (transfer->cancelled || source->state != SERVER_UP)
            return false;
        if (now - renewed >= SECOND_MS && !lease_renew(lease))
            return false;
        renewed = now - renewed >= SECOND_MS ? now : renewed;
        *reached_at = now;
        if (is_outdated(listing,
                        commons_total(commons, COUNTER_MOVED_IN_BACKGROUND) - moved_before))
            break;
        if (now - logged >= PROGRESS_LOG_MS) {
            logged = now;
            log_limited(LOG_INFO,
                        "migration: %" PRIu64 " keys (%" PRIu64 " bytes) remain on %s; %" PRIu64
                        " keys (%" PRIu64 " bytes) moved since start-up",
                        (uint64_t)commons->keys_to_move, (uint64_t)commons->bytes_to_move,
                        source->address.text,
                        commons_total(commons, COUNTER_MOVED_IN_BACKGROUND) +
                            commons_total(commons, COUNTER_MOVED_ON_DEMAND),
                        commons_total(commons, COUNTER_BYTES_MOVED));
        }
    }
    return !transfer->has_failures;
}
