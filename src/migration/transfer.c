#include "migration/transfer.h"

#include <inttypes.h>
#include <stdlib.h>

#include "base/log.h"
#include "replication/refill.h"

#define NAP_MS 20
#define PROGRESS_LOG_MS (10 * SECOND_MS)
/* Smaller chunks cost the servers more wake-ups, and larger ones hold up clients. */
#define CHUNKS_PER_SECOND 250
#define LARGEST_CHUNK 64
/* Distant servers take longer than this, and then chunks grow to keep up the rate. */
#define LONGEST_USUAL_CHUNK_MS 40
#define ROUND_TRIPS_FOR_A_CHUNK 8
#define MOST_SLOWDOWN_FOR_REQUESTS 3
/* A move that finds its item gone costs about as much as this many lines of a new dump. */
#define LINES_PER_MOVE 10
#define FEWEST_VAIN_MOVES 1000
#define BYTES_PER_KEY (8 * KIB)
/* A key that a refill finds in place costs the servers about this much less than a copy. */
#define CHECKS_PER_COPY 4
#define LONGEST_RANGE_SECONDS 30
#define TYPICAL_RECORD 32

/* A few keys that are posted to the worker together. The poster, the post and the keys each hold a
 * reference. */
struct chunk {
    _Atomic unsigned references;
    _Atomic bool has_failed;
    _Atomic bool was_refused;
    sem_t finished;
    struct replicator *replicator;
    size_t count;
    size_t done;
    size_t retries;
    struct chunk_key {
        pool_scope scope;
        struct dump_entry dumped;
        struct slice key;
        char bytes[KEY_MAX_LENGTH];
    } keys[LARGEST_CHUNK];
};

static void release_chunk(struct chunk *chunk)
{
    if (--chunk->references == 0) {
        sem_destroy(&chunk->finished);
        free(chunk);
    }
}

/* These run on the worker's thread. */

/* Returns NULL unless just one replica other than the source is a target of the refill. */
static struct server *only_target(const struct replicator *replicator, const struct chunk_key *key)
{
    struct holders holders;
    struct server *target = NULL;
    holders_find(&holders, replicator->thread->topology, key->scope, key->key);
    HOLDERS_EACH (holder, &holders) {
        if (holder->role != ROLE_REPLICA || holder->server == key->dumped.server ||
            !holder->server->fill.is_target)
            continue;
        if (target != NULL)
            return NULL;
        target = holder->server;
    }
    return target;
}

static void on_moved(struct message *message, enum outcome outcome, const struct reply *reply);

static void move_key(struct chunk *chunk, const struct chunk_key *key)
{
    struct replicator *replicator = chunk->replicator;
    if (key->dumped.is_refill)
        refill_key(replicator, key->scope, key->key, only_target(replicator, key), &key->dumped,
                   on_moved, chunk);
    else
        replicator_move(replicator, key->scope, key->key, &key->dumped, on_moved, chunk);
}

/* One key that has waited too long for its lock would have its whole range repeated. */
static bool tries_again(struct chunk *chunk, const struct message *message)
{
    ARRAY_EACH (key, chunk->keys, chunk->replicator->thread->loop.stopping ? 0 : chunk->count) {
        if (slice_equal(key->key, message->key) && key->scope == message->scope &&
            chunk->retries++ < chunk->count) {
            move_key(chunk, key);
            return true;
        }
    }
    return false;
}

static void on_moved(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct chunk *chunk = message->context;
    if (outcome == OUTCOME_NO_SERVER && tries_again(chunk, message))
        return;
    if (outcome != OUTCOME_ANSWERED)
        chunk->has_failed = true;
    if (outcome == OUTCOME_NO_QUORUM)
        chunk->was_refused = true;
    if (++chunk->done == chunk->count) {
        sem_post(&chunk->finished);
        release_chunk(chunk);
    }
}

static void receive_chunk(void *payload)
{
    struct chunk *chunk = *(struct chunk **)payload;
    ARRAY_EACH (key, chunk->keys, chunk->count)
        move_key(chunk, key);
    release_chunk(chunk);
}

void transfer_sleep_until(const struct transfer *transfer, uint64_t nanoseconds)
{
    for (uint64_t now; !transfer->cancelled && (now = clock_nanoseconds()) < nanoseconds;) {
        uint64_t nap = MIN(nanoseconds - now, NAP_MS * 1000000);
        nanosleep(&(struct timespec){.tv_nsec = (long)nap}, NULL);
    }
}

uint64_t transfer_range_length(const struct transfer *transfer, const struct lease *lease,
                               bool walks_lru)
{
    uint64_t uptime = (clock_milliseconds() - transfer->cluster->started) / SECOND_MS;
    uint64_t walks = walks_lru ? LRU_WALKS : 1;
    uint64_t chunk_time = ROUND_TRIPS_FOR_A_CHUNK * lease->sync.round_trip;
    uint64_t rate = transfer->rate;
    if (chunk_time > LONGEST_USUAL_CHUNK_MS)
        rate = MIN(rate, 1 + LARGEST_CHUNK * SECOND_MS / chunk_time);
    return rate * MIN(1 + uptime / 4, LONGEST_RANGE_SECONDS * walks) * TYPICAL_RECORD;
}

bool transfer_wait(const struct transfer *transfer, sem_t *finished, struct lease *lease)
{
    for (struct timespec limit; !transfer->cancelled; lease_keep_alive(lease)) {
        clock_gettime(CLOCK_REALTIME, &limit);
        limit.tv_nsec += NAP_MS * 1000000;
        limit.tv_sec += limit.tv_nsec / 1000000000;
        limit.tv_nsec %= 1000000000;
        if (sem_timedwait(finished, &limit) == 0)
            return true;
    }
    return false;
}

/* Returns what the keys cost against the throttle, in which a large item counts as several. */
static uint64_t fill_chunk(struct transfer *transfer, struct key_dump *dump, struct chunk *chunk)
{
    uint64_t cost = 0;
    for (struct dumped_item item; chunk->count < LARGEST_CHUNK &&
                                  cost * CHUNKS_PER_SECOND < transfer->rate * (1 + transfer->lag) &&
                                  key_dump_next(dump, &item);) {
        struct chunk_key *key = &chunk->keys[chunk->count++];
        key->scope = dump->scope;
        key->dumped =
            (struct dump_entry){dump->source, item.cas, item.exptime, dump->is_for_refill};
        key->key = slice_between(key->bytes, slice_put(key->bytes, item.key));
        cost += 1 + item.size / BYTES_PER_KEY;
        transfer->progress->keys--;
        transfer->progress->bytes -= item.size;
    }
    return cost;
}

/* Keys that requests move cost the servers as much, so the mover yields to them, up to a point. */
static uint64_t cost_of_requests(struct transfer *transfer, uint64_t own_cost)
{
    uint64_t total = cluster_total(transfer->cluster, COUNTER_MOVED_ON_DEMAND);
    uint64_t recent = total - transfer->moved_on_demand;
    transfer->moved_on_demand = total;
    return MIN(recent, MOST_SLOWDOWN_FOR_REQUESTS * own_cost);
}

/* Moves the next few keys, and takes as long as the throttle asks. False if there were none. */
static bool move_some(struct transfer *transfer, struct key_dump *dump, struct lease *lease)
{
    uint64_t start = clock_nanoseconds();
    struct chunk *chunk = memory_zeroed(1, sizeof *chunk);
    chunk->replicator = transfer->replicator;
    uint64_t cost = fill_chunk(transfer, dump, chunk);
    if (cost == 0) {
        free(chunk);
        return false;
    }
    uint64_t refilled_before = cluster_total(transfer->cluster, COUNTER_REPLICAS_REFILLED);
    chunk->references = 3;
    sem_init(&chunk->finished, 0, 0);
    loop_post(&transfer->replicator->thread->loop, receive_chunk, &chunk, sizeof(struct chunk *));
    transfer_wait(transfer, &chunk->finished, lease);
    transfer->lag = (clock_nanoseconds() - start) / (LONGEST_USUAL_CHUNK_MS * 1000000) *
                    (LONGEST_USUAL_CHUNK_MS * CHUNKS_PER_SECOND / SECOND_MS);
    transfer->has_failures |= chunk->has_failed;
    transfer->has_refusals |= chunk->was_refused;
    uint64_t refilled =
        cluster_total(transfer->cluster, COUNTER_REPLICAS_REFILLED) - refilled_before;
    if (dump->is_for_refill && refilled < chunk->count)
        cost = cost * refilled / chunk->count +
               (chunk->count - refilled + CHECKS_PER_COPY - 1) / CHECKS_PER_COPY;
    release_chunk(chunk);
    cost += cost_of_requests(transfer, cost);
    /* The rate can be raised meanwhile. */
    while (!transfer->cancelled &&
           clock_nanoseconds() < start + cost * 1000000000 / transfer->rate) {
        uint64_t due = start + cost * 1000000000 / transfer->rate,
                 soon = clock_nanoseconds() + NAP_MS * 1000000;
        transfer_sleep_until(transfer, MIN(due, soon));
    }
    return true;
}

/* Requests move keys too. Once enough keys turn out to be gone, a new dump is cheaper. */
static bool is_outdated(const struct key_dump *dump, uint64_t moved)
{
    uint64_t in_vain = dump->given > moved ? dump->given - moved : 0;
    return dump->staying_length == 0 && in_vain > dump->lines / LINES_PER_MOVE + FEWEST_VAIN_MOVES;
}

static void log_progress(const struct transfer *transfer, const struct key_dump *dump)
{
    const struct cluster *cluster = transfer->cluster;
    uint64_t keys = transfer->progress->keys, bytes = transfer->progress->bytes;
    if (dump->is_for_refill)
        log_limited(LOG_INFO,
                    "refill: %" PRIu64 " keys (%" PRIu64 " bytes) remain to be checked on %s", keys,
                    bytes, dump->source->address.text);
    else
        log_limited(LOG_INFO,
                    "migration: %" PRIu64 " keys (%" PRIu64 " bytes) remain on %s; %" PRIu64
                    " keys (%" PRIu64 " bytes) moved since start-up",
                    keys, bytes, dump->source->address.text,
                    cluster_total(cluster, COUNTER_MOVED_IN_BACKGROUND) +
                        cluster_total(cluster, COUNTER_MOVED_ON_DEMAND),
                    cluster_total(cluster, COUNTER_BYTES_MOVED));
}

bool transfer_keys(struct transfer *transfer, struct key_dump *dump, struct lease *lease,
                   uint64_t *reached_at)
{
    struct cluster *cluster = transfer->cluster;
    uint64_t renewed = 0, logged = 0;
    uint64_t moved_before = cluster_total(cluster, COUNTER_MOVED_IN_BACKGROUND);
    transfer->has_failures = transfer->has_refusals = false;
    for (bool has_more = dump->length > 0; has_more; has_more = move_some(transfer, dump, lease)) {
        uint64_t now = clock_milliseconds();
        if (transfer->cancelled || dump->source->state != SERVER_UP)
            return false;
        /* A flush_all takes the lease, and may not have reached the source yet. */
        if (dump->is_for_refill && lease->cas != 0 && !lease_is_still_held(lease))
            return false;
        if (now - renewed >= SECOND_MS && !lease_renew(lease))
            return false;
        renewed = now - renewed >= SECOND_MS ? now : renewed;
        *reached_at = now;
        if (is_outdated(dump, cluster_total(cluster, COUNTER_MOVED_IN_BACKGROUND) - moved_before))
            break;
        if (now - logged >= PROGRESS_LOG_MS) {
            logged = now;
            log_progress(transfer, dump);
        }
    }
    return !transfer->has_failures;
}
