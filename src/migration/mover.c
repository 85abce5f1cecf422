#include "migration/mover.h"

#include <errno.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/threads.h"
#include "migration/ring_change.h"

#define RETRY_MS 300
#define BLOCKED_RETRY_MS MINUTE_MS
#define DEAD_PATIENCE_MS (10 * SECOND_MS)
/* A dump costs the server, so those after the first few are a second apart. */
#define HASTY_DUMPS 3
/* A pass that tries this many keys for each that leaves is no progress. */
#define TRIES_FOR_A_TRICKLE 8
#define MOST_VAIN_PASSES 3

const char *source_state_name(enum source_state state)
{
    static const char *const names[] = {"waiting", "listing", "moving",
                                        "blocked", "done",    "given up"};
    return names[state];
}

static const char *name_of(const struct source *source)
{
    return source->entry->server->address.text;
}

static void sleep_until(const struct mover *mover, uint64_t milliseconds)
{
    transfer_sleep_until(&mover->transfer, milliseconds * 1000000);
}

static void enter(struct source *source, enum source_state state)
{
    source->state = state;
    if (state == SOURCE_DONE && !source->entry->is_current)
        log_info("migration: server %s is drained, %s", name_of(source),
                 source->has_other_name ? "but stays in use under another name"
                                        : "and safe to switch off");
}

static void block(struct mover *mover, struct source *source, uint64_t retry_after,
                  const struct problem *obstacle)
{
    uint64_t retry = clock_milliseconds() + retry_after,
             end = source->last_progress + mover->window;
    enter(source, SOURCE_BLOCKED);
    source->next_attempt = retry < end || end < clock_milliseconds() ? retry : end;
    if (strcmp(source->obstacle.text, obstacle->text) != 0)
        log_warning("migration: the keys of %s %s, so they move only when used", name_of(source),
                    obstacle->text);
    source->obstacle = *obstacle;
}

/* There no mover starts until every proxy has switched, so one's conclusion holds for all. */
static bool is_in_fleet(const struct mover *mover)
{
    return mover->topology->others.generation != 0;
}

static bool is_overdue(const struct mover *mover, const struct source *source)
{
    return clock_milliseconds() - source->last_progress >= mover->window ||
           (source->window_ends != 0 && clock_milliseconds() >= source->window_ends);
}

/* Without a lease, nothing shows whether proxies are still on the first of two steps. */
static bool conclude(struct mover *mover, struct source *source, struct lease *lease,
                     uint64_t began)
{
    struct problem obstacle = {
        "are gone, but without a lease it is unknown whether every proxy has switched"};
    if (lease->cas != 0)
        return lease_conclude(lease, mover->change, began, is_in_fleet(mover));
    if (!mover->topology->others.has_two_steps || is_overdue(mover, source))
        return true;
    block(mover, source, BLOCKED_RETRY_MS, &obstacle);
    return false;
}

static void note_vain_pass(struct mover *mover, struct source *source, const struct key_dump *dump)
{
    unsigned doublings = MIN(source->vain_passes_in_a_row, 6);
    struct problem obstacle = {"stay there after each move, as they do if their new server is full "
                               "under -M or refuses their size"};
    if (++source->vain_passes_in_a_row >= MOST_VAIN_PASSES && dump->length > 0)
        block(mover, source, SECOND_MS << doublings, &obstacle);
}

/* No proxy may live for long enough to copy all the keys that stay. */
static void share_position(const struct mover *mover, struct source *source, struct lease *lease)
{
    if (!is_in_fleet(mover) || !mover->topology->has_replicas)
        return;
    uint64_t shared = lease_share_position(lease, mover->change, source->position);
    source->position = MIN(shared, ALL_HASHES);
}

/* Returns whether another pass should follow at once. */
static bool move_keys(struct mover *mover, struct source *source, struct key_dump *dump,
                      struct lease *lease)
{
    uint64_t shrinkage = source->keys_left - MIN(dump->keys, source->keys_left);
    uint64_t moved_before = cluster_total(mover->cluster, COUNTER_MOVED_IN_BACKGROUND);
    source->keys_left = dump->keys;
    enter(source, SOURCE_MOVING);
    bool is_moved = transfer_keys(&mover->transfer, dump, lease, &source->last_reached);
    bool has_advanced = is_moved && dump->range_end > dump->range_start;
    source->position = has_advanced ? dump->range_end : dump->range_start;
    uint64_t moved = cluster_total(mover->cluster, COUNTER_MOVED_IN_BACKGROUND) - moved_before;
    /* A full server takes a key whenever room appears, which could go on for hours. */
    uint64_t trickle = dump->given / TRIES_FOR_A_TRICKLE;
    if (MAX(shrinkage, moved) > trickle || dump->stuck > 0 || has_advanced) {
        source->last_progress = clock_milliseconds();
        source->vain_passes_in_a_row = source->window_ends = 0;
    } else {
        note_vain_pass(mover, source, dump);
    }
    share_position(mover, source, lease);
    bool goes_on =
        is_moved && source->state != SOURCE_BLOCKED && (dump->length > 0 || has_advanced);
    /* A dump costs the server, so it is not repeated often while an owner is down. */
    if (dump->stuck > 0 && !goes_on)
        source->next_attempt = clock_milliseconds() + RETRY_MS + dump->stuck / 10;
    return goes_on;
}

/* Returns whether another pass should follow at once. */
static bool use_dump(struct mover *mover, struct source *source, struct key_dump *dump,
                     struct lease *lease, uint64_t began)
{
    source->empty_dumps_in_a_row = dump->keys == 0 ? source->empty_dumps_in_a_row + 1 : 0;
    if (dump->keys > 0)
        return move_keys(mover, source, dump, lease);
    if (dump->walks_lru && source->empty_dumps_in_a_row < LRU_WALKS)
        return true;
    if (conclude(mover, source, lease, began))
        enter(source, SOURCE_DONE);
    return false;
}

static enum key_dump_status dump_keys(struct mover *mover, struct source *source,
                                      struct key_dump *dump, struct lease *lease,
                                      struct problem *problem)
{
    struct server *server = source->entry->server;
    /* A server that is itself a proxy would close the connection. */
    if (!server_has(server, FEATURE_FLUSH)) {
        problem_set(problem, "it is itself a proxy");
        return DUMP_FORBIDDEN;
    }
    enter(source, SOURCE_LISTING);
    dump->walks_lru = source->walks_lru || !server_has(server, FEATURE_HASH_DUMP);
    if (is_in_fleet(mover))
        dump->range_length = transfer_range_length(&mover->transfer, lease, dump->walks_lru);
    enum key_dump_status status = key_dump_read(dump, mover->topology, lease, problem);
    source->dumps++;
    source->last_dumped = clock_milliseconds();
    source->walks_lru |= status == DUMP_NO_HASH_WALK;
    mover->cluster->move_progress.keys = dump->keys;
    mover->cluster->move_progress.bytes = dump->bytes;
    if (status == DUMP_COMPLETE || status == DUMP_FORBIDDEN)
        server_note_dump(server, status == DUMP_FORBIDDEN);
    if (status == DUMP_COMPLETE)
        source->last_reached = source->last_dumped;
    return status;
}

/* Returns whether another pass should follow at once. */
static bool make_pass(struct mover *mover, struct source *source, struct lease *lease)
{
    /* A flush_all removes the leases of proxies on step 1 too; they need time to put them back. */
    uint64_t held_since = lease->held_since, began;
    if (mover->topology->others.has_two_steps)
        sleep_until(mover, held_since + ANNOUNCEMENT_MS + SECOND_MS);
    if (source->dumps >= HASTY_DUMPS)
        sleep_until(mover, source->last_dumped + SECOND_MS);
    if (mover->transfer.cancelled || !lease_renew(lease) || !lease_read_clock(lease, &began))
        return false;
    if (lease->held_since != held_since)
        return true;
    struct key_dump dump = {source->entry->server, source->position};
    struct problem problem, obstacle;
    enum key_dump_status status = dump_keys(mover, source, &dump, lease, &problem);
    bool goes_on = status == DUMP_NO_HASH_WALK && !dump.walks_lru;
    /* The window for a passing fault starts now, not at the last visit to this source. */
    if (status != DUMP_COMPLETE && status != DUMP_FORBIDDEN && source->vain_passes_in_a_row++ == 0)
        source->last_progress = clock_milliseconds();
    if (status == DUMP_COMPLETE) {
        goes_on = use_dump(mover, source, &dump, lease, began);
    } else if (source->only_gains && (status == DUMP_FORBIDDEN || is_overdue(mover, source))) {
        enter(source, SOURCE_DONE);
    } else if (status == DUMP_FORBIDDEN || is_overdue(mover, source)) {
        problem_set(&obstacle, "cannot be listed (%s)", problem.text);
        block(mover, source, BLOCKED_RETRY_MS, &obstacle);
    } else {
        log_limited(LOG_DEBUG, "migration: listing %s failed: %s", name_of(source), problem.text);
    }
    free(dump.records);
    return goes_on;
}

/*
 * Once the migration is over, no mark hides the copies that it has kept as a stand-in. They have
 * expired by then, unless the window is shorter than their life.
 */
static bool may_serve_old_copies(const struct mover *mover, const struct source *source)
{
    const struct topology *topology = mover->topology;
    const struct server *server = source->entry->server;
    bool gains = false, has_stood_in = false;
    ARRAY_EACH (former, topology->others.formers, topology->others.former_count)
        gains |=
            ring_change_may_give_keys(former->config, topology->current.config, &server->address);
    ARRAY_EACH (entry, topology->servers, topology->server_count)
        has_stood_in |= entry->server != server && server_doubts_stand_ins(entry->server);
    return gains && has_stood_in && mover->window <= source->entry->pool->failover_ttl;
}

/* Ends the work on a blocked server that stays in the pool. */
static void leave_leftovers(struct mover *mover, struct source *source, struct lease *lease)
{
    struct server *server = source->entry->server;
    struct leftover_mark mark = {.ring = config_fingerprint(mover->topology->current.config)};
    bool tells_age = source->entry->pool->cas_tokens == CAS_TOKENS_UNIQUE ||
                     !server_has(server, FEATURE_EXPLICIT_CAS);
    source->next_attempt = clock_milliseconds() + SECOND_MS;
    if (may_serve_old_copies(mover, source)) {
        enter(source, SOURCE_GIVEN_UP);
        log_warning("migration: %s will be flushed, because it may have old copies of the keys "
                    "that it gains, and migration_window is not above failover_ttl",
                    name_of(source));
    } else if (!ring_change_may_take_keys(mover->topology, server)) {
        enter(source, SOURCE_DONE);
    } else if (!lease_renew(lease) || (tells_age && !lease_store_mark(lease, &mark))) {
        return;
    } else if (mark.cas != 0) {
        server_set_mark(server, mark);
        log_warning("migration: the keys that are left on %s are marked as outdated. It will be "
                    "flushed if a later change gives it keys",
                    name_of(source));
    } else {
        enter(source, SOURCE_GIVEN_UP);
        log_warning("migration: %s will be flushed, because the keys that are left on it cannot be "
                    "marked as outdated (%s)",
                    name_of(source),
                    tells_age ? lease->sync.problem.text : "clients can set its CAS values");
    }
}

static void note_lease(struct mover *mover, struct source *source, enum lease_status status,
                       const struct problem *problem)
{
    if (status != LEASE_FAILED)
        source->last_reached = clock_milliseconds();
    if (status == LEASE_BUSY && source->state != SOURCE_BLOCKED)
        source->last_progress = source->last_reached;
    if (status == LEASE_FAILED && !source->is_unreachable && !mover->transfer.cancelled)
        log_warning("migration: cannot work on %s: %s", name_of(source), problem->text);
    if (status == LEASE_REFUSED && !source->has_refused_lease)
        log_warning("migration: %s cannot hold a lease (%s), so every proxy lists its keys",
                    name_of(source), problem->text);
    source->is_unreachable = status == LEASE_FAILED;
    source->has_refused_lease |= status == LEASE_REFUSED;
}

static bool is_unlisted(const struct source *source)
{
    return source->state == SOURCE_BLOCKED && !server_has(source->entry->server, FEATURE_KEY_DUMP);
}

/*
 * No proxy may live for as long as the window lasts, so the server keeps the time when it began. A
 * full one may evict that, but all that cannot list their keys have waited for as long.
 */
static void share_window(struct mover *mover, struct source *source, struct lease *lease)
{
    uint64_t now = clock_milliseconds();
    uint64_t age = lease_share_age(lease, mover->change, (now - source->last_progress) / SECOND_MS);
    uint64_t end = now + mover->window - MIN(mover->window, age * SECOND_MS);
    ARRAY_EACH (other, mover->sources, is_unlisted(source) ? mover->source_count : 0)
        end = is_unlisted(other) && other->window_ends != 0 ? MIN(end, other->window_ends) : end;
    ARRAY_EACH (other, mover->sources, mover->source_count) {
        if (other != source && !(is_unlisted(source) && is_unlisted(other)))
            continue;
        other->window_ends = end;
        other->next_attempt = MIN(other->next_attempt, end);
    }
}

static void visit(struct mover *mover, struct source *source, bool only_clock)
{
    const struct topology_server *entry = source->entry;
    struct lease lease = {.owner = mover->lease_owner, .key = SLICE(LEASE_KEY)};
    enum lease_status status = LEASE_FAILED;
    if (sync_open(&lease.sync, entry->server, pool_patience(entry->pool),
                  &mover->transfer.cancelled) &&
        (source->since != 0 || lease_read_clock(&lease, &source->since)))
        status = only_clock || !server_is_known(entry->server)
                     ? LEASE_BUSY
                     : lease_acquire(&lease, mover->change, is_in_fleet(mover) ? 0 : source->since);
    note_lease(mover, source, status, &lease.sync.problem);
    if (status == LEASE_NEEDLESS)
        enter(source, SOURCE_DONE);
    if (status <= LEASE_REFUSED)
        share_position(mover, source, &lease);
    while (status <= LEASE_REFUSED && make_pass(mover, source, &lease))
        continue;
    if (status <= LEASE_REFUSED && source->state == SOURCE_BLOCKED && is_in_fleet(mover))
        share_window(mover, source, &lease);
    if (status <= LEASE_REFUSED && source->state == SOURCE_BLOCKED && entry->is_current &&
        is_overdue(mover, source))
        leave_leftovers(mover, source, &lease);
    if (source->state == SOURCE_LISTING || source->state == SOURCE_MOVING)
        enter(source, SOURCE_WAITING);
    lease_release(&lease);
    sync_close(&lease.sync);
}

/* Whether some proxy has marked it for this ring. The others see that at their next refresh. */
static bool follow_mark(struct mover *mover, struct source *source)
{
    const struct topology_server *entry = source->entry;
    struct leftover_mark mark = server_release_of(entry->server).mark;
    uint64_t now = clock_milliseconds();
    if (!entry->is_current || mark.cas == 0 ||
        mark.ring != config_fingerprint(mover->topology->current.config)) {
        source->marked_at = 0;
        return false;
    }
    source->marked_at = source->marked_at != 0 ? source->marked_at : now;
    if ((is_in_fleet(mover) && source->dumps == 0) ||
        now - source->marked_at >= entry->pool->refresh_interval + entry->pool->timeout)
        enter(source, SOURCE_DONE);
    return true;
}

/* A server that stays in the pool is waited for, since its keys would be lost. */
static void give_up_if_hopeless(struct mover *mover, struct source *source)
{
    bool is_blocked = source->state == SOURCE_BLOCKED;
    uint64_t patience = MIN(mover->window, DEAD_PATIENCE_MS);
    /* A fleet keeps that wait in its record, since no proxy may live for so long. */
    if (source->since == 0 &&
        outages_facts(&source->entry->server->outages, source->entry->pool->fleet_id).is_abandoned)
        patience = 0;
    if (source->entry->is_current || source->state >= SOURCE_DONE ||
        (is_blocked ? !is_overdue(mover, source)
                    : clock_milliseconds() - source->last_reached < patience))
        return;
    source->is_out_of_reach = !is_blocked;
    enter(source, SOURCE_GIVEN_UP);
    log_warning(
        "migration: gave up draining %s, because its keys %s. Those that are left are lost, "
        "and it will be flushed if it is put back",
        name_of(source), is_blocked ? source->obstacle.text : "are out of reach");
}

/* Returns how many sources are unfinished. */
static size_t visit_all(struct mover *mover, bool only_clocks)
{
    size_t left = 0;
    for (struct source *source = mover->sources;
         source < mover->sources + mover->source_count && !mover->transfer.cancelled; source++) {
        if (source->state >= SOURCE_DONE)
            continue;
        source->has_other_name = !source->entry->is_current &&
                                 topology_uses_process(mover->topology, source->entry->server);
        if (!follow_mark(mover, source) && source->entry->server->state == SERVER_UP &&
            clock_milliseconds() >= source->next_attempt)
            visit(mover, source, only_clocks);
        if (!only_clocks)
            give_up_if_hopeless(mover, source);
        left += source->state < SOURCE_DONE;
        mover->cluster->servers_to_move -= source->state >= SOURCE_DONE && !source->only_gains;
    }
    return left;
}

static void *run(void *context)
{
    struct mover *mover = context;
    ARRAY_EACH (source, mover->sources, mover->source_count)
        mover->cluster->servers_to_move += !source->only_gains;
    while (!mover->transfer.cancelled &&
           !cluster_is_settled(mover->cluster, mover->topology->version))
        sleep_until(mover, clock_milliseconds() + 1);
    /* The earlier the clocks are read, the more of other proxies' work counts here too. */
    visit_all(mover, true);
    while (visit_all(mover, false) > 0)
        sleep_until(mover, clock_milliseconds() + RETRY_MS);
    mover->cluster->servers_to_move = mover->cluster->move_progress.keys =
        mover->cluster->move_progress.bytes = 0;
    mover->ended(mover->context);
    return NULL;
}

/* Setting up */

static void find_sources(struct mover *mover)
{
    const struct topology *topology = mover->topology;
    bool *is_source = memory_zeroed(topology->server_count, sizeof *is_source);
    bool *gains = memory_zeroed(topology->server_count, sizeof *gains);
    ring_change_find_sources(topology, is_source);
    ring_change_find_gainers(topology, gains);
    uint64_t now = clock_milliseconds();
    mover->sources = memory_zeroed(topology->server_count, sizeof *mover->sources);
    /* Removed servers go first, as somebody may be waiting to switch them off. */
    for (int current = 0; current <= 1; current++) {
        for (size_t index = 0; index < topology->server_count; index++) {
            if ((is_source[index] || gains[index]) &&
                topology->servers[index].is_current == current)
                mover->sources[mover->source_count++] = (struct source){
                    &topology->servers[index], .last_reached = now, .last_progress = now,
                    .keys_left = UINT64_MAX, .only_gains = !is_source[index]};
        }
    }
    free(is_source);
    free(gains);
}

struct mover *mover_start(struct cluster *cluster, struct replicator *replicator,
                          void (*ended)(void *context), void *context)
{
    struct mover *mover = memory_zeroed(1, sizeof *mover);
    *mover = (struct mover){
        cluster_topology(cluster), cluster, {cluster, replicator, &cluster->move_progress}};
    mover->ended = ended;
    mover->context = context;
    mover->change = ring_change_fingerprint(mover->topology);
    mover->lease_owner = (uint32_t)hash_mix(cluster->seed) | 1;
    mover->window = mover->topology->current.config->proxy.migration_window;
    mover->transfer.rate = mover->topology->current.config->proxy.migration_rate;
    find_sources(mover);
    int error = threads_start(&mover->thread, run, mover);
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
