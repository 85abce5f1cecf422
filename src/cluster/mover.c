#include "cluster/mover.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/memory.h"
#include "cluster/call.h"
#include "cluster/lease.h"
#include "proxy/haul.h"

#define NAP_MS 20
#define RETRY_MS 300
#define BLOCKED_RETRY_MS MINUTE_MS
#define DEAD_PATIENCE_MS (10 * SECOND_MS)
#define PROGRESS_LOG_MS (10 * SECOND_MS)
#define LEASE_SECONDS 10
/* It cannot be renewed during a listing: the crawler may hold the very lock that this needs. */
#define LISTING_LEASE_SECONDS 60
/* Smaller hauls cost the servers more wake-ups, and larger ones hold up clients. */
#define HAULS_PER_SECOND 250
#define MOST_YIELDED 3
#define LINES_PER_VISIT 10
#define FEWEST_VAIN_VISITS 1000
#define BYTES_PER_KEY (8 * KIB)

const char *source_state_name(enum source_state state)
{
    static const char *const names[] = {"waiting", "listing", "moving",
                                        "blocked", "done",    "given up"};
    return names[state];
}

static const struct topology_server *entry_of(const struct mover *mover,
                                              const struct source *source)
{
    return &mover->topology->servers[source->server];
}

static const char *name_of(const struct mover *mover, const struct source *source)
{
    return entry_of(mover, source)->server->address.text;
}

static void sleep_until(const struct mover *mover, uint64_t nanoseconds)
{
    for (uint64_t now; !mover->cancelled && (now = clock_nanoseconds()) < nanoseconds;) {
        uint64_t nap = nanoseconds - now < NAP_MS * 1000000 ? nanoseconds - now : NAP_MS * 1000000;
        nanosleep(&(struct timespec){.tv_nsec = (long)nap}, NULL);
    }
}

/* Moving */

static void wait_for_haul(const struct mover *mover, struct haul *haul)
{
    for (struct timespec limit; !mover->cancelled;) {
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
static uint64_t load_haul(struct mover *mover, struct listing *listing, struct haul *haul)
{
    uint64_t cost = 0;
    struct slice key;
    for (uint32_t size; haul->count < HAUL_MOST_KEYS && cost * HAULS_PER_SECOND < mover->rate &&
                        listing_next(listing, &key, &size);) {
        haul_add(haul, key);
        cost += 1 + size / BYTES_PER_KEY;
        mover->commons->keys_to_move--;
        mover->commons->bytes_to_move -= size;
    }
    return cost;
}

/* Keys that requests move cost the servers as much, so the mover yields to them, up to a point. */
static uint64_t cost_of_requests(struct mover *mover, uint64_t own_cost)
{
    uint64_t total = commons_total(mover->commons, COUNTER_MOVED_ON_DEMAND);
    uint64_t recent = total - mover->moved_on_demand;
    mover->moved_on_demand = total;
    return recent < MOST_YIELDED * own_cost ? recent : MOST_YIELDED * own_cost;
}

/* Moves the next few keys, and takes as long as the throttle asks. False if there were none. */
static bool move_some(struct mover *mover, struct source *source, struct listing *listing)
{
    uint64_t start = clock_nanoseconds();
    struct haul *haul = haul_create(mover->worker);
    uint64_t cost = load_haul(mover, listing, haul);
    if (cost == 0) {
        haul_release(haul);
        return false;
    }
    haul_send(haul);
    wait_for_haul(mover, haul);
    source->has_failures |= haul->has_failed;
    haul_release(haul);
    cost += cost_of_requests(mover, cost);
    /* The rate can be raised meanwhile. */
    while (!mover->cancelled && clock_nanoseconds() < start + cost * 1000000000 / mover->rate) {
        uint64_t due = start + cost * 1000000000 / mover->rate,
                 soon = clock_nanoseconds() + NAP_MS * 1000000;
        sleep_until(mover, due < soon ? due : soon);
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

static bool move_listed(struct mover *mover, struct source *source, struct listing *listing,
                        struct lease *lease)
{
    struct commons *commons = mover->commons;
    uint64_t renewed = 0, logged = 0;
    uint64_t moved_before = commons_total(commons, COUNTER_MOVED_IN_BACKGROUND);
    source->state = SOURCE_MOVING;
    source->has_failures = false;
    for (bool has_more = listing->length > 0; has_more;
         has_more = move_some(mover, source, listing)) {
        uint64_t now = clock_milliseconds();
        if (mover->cancelled || entry_of(mover, source)->server->state != SERVER_UP)
            return false;
        if (now - renewed >= SECOND_MS && !lease_renew(lease, LEASE_SECONDS))
            return false;
        renewed = now - renewed >= SECOND_MS ? now : renewed;
        source->last_usable = now;
        if (is_outdated(listing,
                        commons_total(commons, COUNTER_MOVED_IN_BACKGROUND) - moved_before))
            break;
        if (now - logged >= PROGRESS_LOG_MS) {
            logged = now;
            log_limited(LOG_INFO,
                        "migration: %" PRIu64 " keys (%" PRIu64 " bytes) remain on %s; %" PRIu64
                        " keys (%" PRIu64 " bytes) moved since start-up",
                        (uint64_t)commons->keys_to_move, (uint64_t)commons->bytes_to_move,
                        name_of(mover, source),
                        commons_total(commons, COUNTER_MOVED_IN_BACKGROUND) +
                            commons_total(commons, COUNTER_MOVED_ON_DEMAND),
                        commons_total(commons, COUNTER_BYTES_MOVED));
        }
    }
    return true;
}

/* One source */

static void mark_done(struct mover *mover, struct source *source)
{
    source->state = SOURCE_DONE;
    if (!entry_of(mover, source)->is_current)
        log_info("migration: server %s is drained, and safe to switch off", name_of(mover, source));
}

static void note_refusal(struct mover *mover, struct source *source, bool was_blocked,
                         const struct problem *problem)
{
    source->state = SOURCE_BLOCKED;
    source->next_attempt = clock_milliseconds() + BLOCKED_RETRY_MS;
    if (!was_blocked)
        log_warning("migration: the keys of %s cannot be listed (%s), so they move only when used",
                    name_of(mover, source), problem->text);
}

/* Returns whether that got anywhere. */
static bool work_off(struct mover *mover, struct source *source, struct listing *listing,
                     struct lease *lease)
{
    bool is_moved = move_listed(mover, source, listing, lease) && !source->has_failures;
    source->share = listing_next_share(listing, is_moved);
    return is_moved && (listing->length > 0 || source->share.width > 0);
}

/* Returns whether another pass should follow at once. */
static bool make_pass(struct mover *mover, struct source *source, struct lease *lease,
                      bool was_blocked)
{
    struct listing listing = {source->share};
    struct problem problem;
    /* A flush_all removes the leases of proxies on step 1 too; they need time to put them back. */
    uint64_t held_since = lease->held_since;
    if (mover->topology->others.is_marked)
        sleep_until(mover, (held_since + ANNOUNCEMENT_MS + SECOND_MS) * 1000000);
    if (mover->cancelled || !lease_renew(lease, LISTING_LEASE_SECONDS))
        return false;
    if (lease->held_since != held_since)
        return true;
    uint64_t began = lease->cas;
    source->state = SOURCE_LISTING;
    enum listing_status status =
        listing_read(&listing, mover->topology, source->server, &mover->cancelled, &problem);
    mover->commons->keys_to_move = listing.keys;
    mover->commons->bytes_to_move = listing.bytes;
    bool goes_on = false;
    if (status == LISTING_COMPLETE)
        source->last_usable = clock_milliseconds();
    if (status == LISTING_FORBIDDEN)
        note_refusal(mover, source, was_blocked, &problem);
    else if (status != LISTING_COMPLETE)
        log_limited(LOG_DEBUG, "migration: listing %s failed: %s", name_of(mover, source),
                    problem.text);
    else if (listing.keys == 0 && lease_conclude(lease, mover->change, began))
        mark_done(mover, source);
    else if (listing.keys > 0)
        goes_on = work_off(mover, source, &listing, lease);
    /* Listing costs the server, so it is not repeated often while an owner is down. */
    if (listing.stuck > 0 && !goes_on)
        source->next_attempt = clock_milliseconds() + RETRY_MS + listing.stuck / 10;
    free(listing.records);
    return goes_on;
}

static void attend(struct mover *mover, struct source *source, bool only_clock)
{
    const struct topology_server *entry = entry_of(mover, source);
    struct lease lease = {0};
    bool was_blocked = source->state == SOURCE_BLOCKED;
    enum lease_status status = LEASE_FAILED;
    if (call_server(&lease.dialogue, entry->server, entry->pool->timeout, &mover->cancelled) &&
        (source->since != 0 || lease_read_clock(&lease, &source->since)))
        status = only_clock ? LEASE_TAKEN : lease_acquire(&lease, mover->change, source->since);
    if (status != LEASE_FAILED && !was_blocked)
        source->last_usable = clock_milliseconds();
    if (status == LEASE_FAILED && !source->is_unreachable && !mover->cancelled)
        log_warning("migration: cannot work on %s: %s", name_of(mover, source),
                    lease.dialogue.problem.text);
    source->is_unreachable = status == LEASE_FAILED;
    if (status == LEASE_NEEDLESS)
        mark_done(mover, source);
    while (status == LEASE_HELD && make_pass(mover, source, &lease, was_blocked))
        continue;
    if (source->state == SOURCE_LISTING || source->state == SOURCE_MOVING)
        source->state = SOURCE_WAITING;
    lease_release(&lease);
    dialogue_close(&lease.dialogue);
}

/* A server that stays in the pool is never given up: it would serve its leftovers in a failover. */
static void give_up_if_hopeless(struct mover *mover, struct source *source)
{
    uint64_t patience = source->state == SOURCE_BLOCKED || mover->window < DEAD_PATIENCE_MS
                            ? mover->window
                            : DEAD_PATIENCE_MS;
    if (entry_of(mover, source)->is_current || source->state == SOURCE_DONE ||
        clock_milliseconds() - source->last_usable < patience)
        return;
    source->state = SOURCE_GIVEN_UP;
    log_warning("migration: gave up draining %s; it is safe to switch off, and will be flushed if "
                "it is put back",
                name_of(mover, source));
}

/* Returns how many sources are unfinished. */
static size_t make_round(struct mover *mover, bool only_clocks)
{
    size_t left = 0;
    for (struct source *source = mover->sources;
         source < mover->sources + mover->source_count && !mover->cancelled; source++) {
        if (source->state >= SOURCE_DONE)
            continue;
        if (entry_of(mover, source)->server->state == SERVER_UP &&
            clock_milliseconds() >= source->next_attempt)
            attend(mover, source, only_clocks);
        if (!only_clocks)
            give_up_if_hopeless(mover, source);
        left += source->state < SOURCE_DONE;
        mover->commons->servers_to_move -= source->state >= SOURCE_DONE;
    }
    return left;
}

static void *run(void *context)
{
    struct mover *mover = context;
    mover->commons->servers_to_move = mover->source_count;
    while (!mover->cancelled && !commons_is_settled(mover->commons, mover->topology->version))
        sleep_until(mover, clock_nanoseconds() + 1000000);
    /* The earlier these are read, the more of other proxies' work counts for this one too. */
    make_round(mover, true);
    while (make_round(mover, false) > 0)
        sleep_until(mover, clock_nanoseconds() + RETRY_MS * UINT64_C(1000000));
    mover->commons->servers_to_move = mover->commons->keys_to_move = mover->commons->bytes_to_move =
        0;
    mover->ended(mover->context);
    return NULL;
}

/* Setting up */

uint64_t mover_change_of(const struct topology *topology)
{
    uint64_t change = hash_mix(config_fingerprint(topology->current.config));
    for (size_t index = 0; index < topology->others.former_count; index++) {
        const struct layout *layout = &topology->others.formers[index];
        change += config_fingerprint(layout->config);
        for (size_t server = 0; server < topology->server_count; server++) {
            if (topology->servers[server].server->id == layout->absent)
                change +=
                    hash_of(HASH_XXH3, slice_of(topology->servers[server].server->address.text));
        }
    }
    return change;
}

/* A pool keeps its keys if it is unchanged and so are all prefixes. */
static bool may_lose_keys(const struct layout *former, size_t pool, const struct config *current)
{
    const struct config *config = former->config;
    const struct pool_config *now = config_find_pool(current, config->pools[pool].name);
    bool is_same = former->absent == NO_STAND_IN && now != NULL &&
                   now->fingerprint == config->pools[pool].fingerprint &&
                   config->route_count == current->route_count;
    for (size_t index = 0; is_same && index < config->route_count; index++)
        is_same = slice_equal(config->routes[index].prefix, current->routes[index].prefix);
    return !is_same;
}

static void find_sources(struct mover *mover)
{
    const struct topology *topology = mover->topology;
    bool *is_source = memory_zeroed(topology->server_count, sizeof *is_source);
    for (const struct layout *former = topology->others.formers;
         former < topology->others.formers + topology->others.former_count; former++) {
        for (size_t pool = 0; pool < former->config->pool_count; pool++) {
            size_t count = may_lose_keys(former, pool, topology->current.config)
                               ? former->config->pools[pool].servers.count
                               : 0;
            for (const uint32_t *member = former->members[pool]; count > 0; count--, member++)
                is_source[*member] |= topology->servers[*member].server->id != former->absent;
        }
    }
    mover->sources = memory_zeroed(topology->server_count, sizeof *mover->sources);
    /* Removed servers go first, as somebody may be waiting to switch them off. */
    for (int current = 0; current <= 1; current++) {
        for (size_t index = 0; index < topology->server_count; index++) {
            if (is_source[index] && topology->servers[index].is_current == current)
                mover->sources[mover->source_count++] =
                    (struct source){index, .last_usable = clock_milliseconds()};
        }
    }
    free(is_source);
}

struct mover *mover_start(struct commons *commons, struct worker *worker,
                          void (*ended)(void *context), void *context)
{
    struct mover *mover = memory_zeroed(1, sizeof *mover);
    *mover = (struct mover){commons_topology(commons), commons, worker, .ended = ended,
                            .context = context};
    mover->change = mover_change_of(mover->topology);
    mover->window = mover->topology->current.config->proxy.migration_window;
    mover->rate = mover->topology->current.config->proxy.migration_rate;
    find_sources(mover);
    int error = pthread_create(&mover->thread, NULL, run, mover);
    if (error == 0)
        return mover;
    mover_free(mover);
    errno = error;
    return NULL;
}

void mover_join(struct mover *mover)
{
    pthread_join(mover->thread, NULL);
}

void mover_free(struct mover *mover)
{
    topology_release(mover->topology);
    free(mover->sources);
    free(mover);
}
