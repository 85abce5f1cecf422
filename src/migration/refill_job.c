#include "migration/refill_job.h"

#include <inttypes.h>
#include <stdlib.h>

#include "backend/own_commands.h"
#include "base/log.h"

#define RETRY_MS 300
#define MOST_ATTEMPTS 10
#define SHORTEST_RETRY_SECONDS 3
#define LONGEST_RETRY_SECONDS 300
#define REFUSED_RETRY_MS MINUTE_MS
#define RELEASE_MS 200

static const char *name_of(const struct topology_server *entry)
{
    return entry->server->address.text;
}

static bool is_target(const struct topology_server *entry)
{
    return entry->server->fill.is_target;
}

/* Each attempt costs the sources a dump, so a refill that drags on is tried less and less often. */
static uint64_t seconds_to_next_attempt(const struct refill_job *job)
{
    uint64_t now = (uint64_t)time(NULL), age = now - MIN(job->mark.began, now);
    return MIN(MAX(age / 2, SHORTEST_RETRY_SECONDS), LONGEST_RETRY_SECONDS);
}

/* Choosing sources and targets */

static bool shares_pool(const struct config *config, const struct server *one,
                        const struct server *other)
{
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        if (pool_refills(pool) && config_find_server(&pool->servers, &one->address) != NULL &&
            config_find_server(&pool->servers, &other->address) != NULL)
            return true;
    }
    return false;
}

/* Servers that are refilled together must have the same sources. */
static bool is_in_same_pools(const struct config *config, const struct server *one,
                             const struct server *other)
{
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        if (pool_refills(pool) && (config_find_server(&pool->servers, &one->address) == NULL) !=
                                      (config_find_server(&pool->servers, &other->address) == NULL))
            return false;
    }
    return true;
}

static int by_shared_id(const void *left, const void *right)
{
    uint64_t ours = (*(const struct topology_server *const *)left)->server->shared_id;
    uint64_t theirs = (*(const struct topology_server *const *)right)->server->shared_id;
    return (ours > theirs) - (ours < theirs);
}

static void find_sources(struct refill_job *job)
{
    const struct topology *topology = job->topology;
    job->sources = memory_zeroed(topology->server_count, sizeof(struct topology_server *));
    ARRAY_EACH (entry, topology->servers, topology->server_count) {
        if (job->source_count < sizeof job->done &&
            shares_pool(topology->current.config, job->first->server, entry->server))
            job->sources[job->source_count++] = entry;
    }
    qsort(job->sources, job->source_count, sizeof(struct topology_server *), by_shared_id);
    job->found = memory_zeroed(job->source_count, sizeof *job->found);
}

/* Returns false if another proxy is at work. Sets whether nothing shows that any copy is lost. */
static bool find_targets(struct refill_job *job, const struct found_mark *first, bool *is_new_pool)
{
    /* In a fleet that has changed its ring, every proxy that saw a failure may be gone. */
    *is_new_pool = job->topology->others.generation <= job->topology->current.config->pool_count;
    ARRAY_EACH (found, job->found, job->source_count) {
        struct server *server = found->entry->server;
        bool is_read = found->status == MARK_DONE;
        if (is_read && found->has_lease && found != first)
            return false;
        *is_new_pool &= is_read && !found->exists && !server->fill.was_disrupted;
        server->fill.is_target =
            is_read && found->digest == first->digest &&
            is_in_same_pools(job->topology->current.config, job->first->server, server);
    }
    return true;
}

static void resume_from(struct refill_job *job, const struct found_mark *found)
{
    uint64_t ring = job->first->refill_pool->ring_id, now = (uint64_t)time(NULL);
    bool is_usable = found->mark.ring == ring && found->mark.backlogs == 0 &&
                     found->mark.done.length == job->source_count;
    job->mark = is_usable ? found->mark : (struct fill_mark){.began = now, .ring = ring};
    /* Keys that a lapsed backlog had are missing under every ring. */
    job->mark.complete[0] = found->mark.backlogs == 0 ? found->mark.complete[0] : 0;
    job->mark.complete[1] = 0;
    for (size_t index = 0; index < job->source_count; index++)
        job->done[index] = is_usable && found->mark.done.data[index] == '1' ? '1' : '0';
    job->mark.done = (struct slice){job->done, job->source_count};
    job->mark.awaits_servers = false;
    job->mark.not_before = 0;
}

/*
 * A restart or a flush takes the lease with the mark. If the lease has lasted, the copies have only
 * evicted the mark, and a refill that began anew would do the same without end.
 */
static void restore_evicted_mark(struct refill_job *job, struct found_mark *found)
{
    if (found->status == MARK_FAILED && job->lease.held_since == job->marked_under &&
        lease_is_still_held(&job->lease))
        marks_store(&job->transfer, &job->lease, found, 1, MARK_IF_MISSING, &job->mark);
}

/* A server that does not take the mark ceases to be a target. Returns whether the job goes on. */
static bool store_marks(struct refill_job *job, enum mark_condition condition)
{
    if (job->transfer.cancelled || !lease_renew(&job->lease))
        return false;
    for (size_t index = 0; index < job->source_count; index++)
        job->found[index].entry = is_target(job->sources[index]) ? job->sources[index] : NULL;
    marks_store(&job->transfer, &job->lease, job->found, job->source_count, condition, &job->mark);
    ARRAY_EACH (found, job->found, job->source_count) {
        if (found->entry == NULL)
            continue;
        if (found->entry == job->first && condition == MARK_IF_UNDER_WAY)
            restore_evicted_mark(job, found);
        struct fill *fill = &found->entry->server->fill;
        fill->is_target = found->status == MARK_DONE;
        fill_doubt(fill);
        if (found->status != MARK_REFUSED)
            continue;
        fill->refused_until = clock_milliseconds() + REFUSED_RETRY_MS;
        log_limited(LOG_WARNING, "refill: server %s is too full to be refilled",
                    name_of(found->entry));
    }
    job->marked_under = job->lease.held_since;
    return is_target(job->first);
}

/* Copying from one source */

enum source_result {
    SOURCE_COPIED,
    SOURCE_FAILED,
    SOURCE_UNLISTABLE,
    SOURCE_ABANDONED, /* The whole job must end. */
};

static enum key_dump_status dump_range(struct refill_job *job, struct key_dump *dump,
                                       struct problem *problem)
{
    enum key_dump_status status = key_dump_read(dump, job->topology, &job->lease, problem);
    if (status == DUMP_COMPLETE || status == DUMP_FORBIDDEN)
        server_note_dump(dump->source, status == DUMP_FORBIDDEN);
    job->transfer.progress->keys = dump->keys;
    job->transfer.progress->bytes = dump->bytes;
    return status;
}

static enum source_result copy_from(struct refill_job *job, size_t index, struct problem *problem)
{
    struct server *source = job->sources[index]->server;
    uint64_t position = job->mark.source == index ? job->mark.position : 0, reached_at;
    bool walks_lru = !server_has(source, FEATURE_HASH_DUMP);
    for (unsigned attempts = 0; position < ALL_HASHES;) {
        struct key_dump dump = {source, position, walks_lru, true,
                                transfer_range_length(&job->transfer, &job->lease, walks_lru)};
        problem_set(problem,
                    "some of them could not be copied; a server may be out, or full under -M");
        enum key_dump_status status = dump_range(job, &dump, problem);
        bool has_advanced = status == DUMP_COMPLETE &&
                            transfer_keys(&job->transfer, &dump, &job->lease, &reached_at);
        position = has_advanced ? dump.range_end : position;
        free(dump.records);
        job->mark.source = index;
        job->mark.position = position;
        walks_lru |= status == DUMP_NO_HASH_WALK;
        attempts = has_advanced ? 0 : attempts + 1;
        if (!store_marks(job, MARK_IF_UNDER_WAY))
            return SOURCE_ABANDONED;
        if (status == DUMP_FORBIDDEN)
            return SOURCE_UNLISTABLE;
        if (attempts >=
                (seconds_to_next_attempt(job) > SHORTEST_RETRY_SECONDS ? 2 : MOST_ATTEMPTS) ||
            (!has_advanced && job->transfer.has_refusals) ||
            !server_state_takes_requests(source->state))
            return SOURCE_FAILED;
        if (!has_advanced)
            transfer_sleep_until(&job->transfer,
                                 clock_nanoseconds() + RETRY_MS * UINT64_C(1000000));
    }
    return SOURCE_COPIED;
}

/* Refilling */

static bool has_other_target(const struct refill_job *job, const struct topology_server *source)
{
    ARRAY_EACH (other, job->sources, job->source_count) {
        if (*other != source && is_target(*other))
            return true;
    }
    return false;
}

/* Reads copy what they use, so after `refill_window` a source that cannot be listed is left out. */
static bool gives_up_on(const struct refill_job *job, const struct topology_server *source,
                        uint64_t *deadline)
{
    *deadline = job->mark.began + job->first->refill_pool->refill_window / SECOND_MS;
    bool is_overdue = (uint64_t)time(NULL) >= *deadline;
    log_limited(LOG_WARNING,
                is_overdue
                    ? "refill: the keys of %s cannot be listed, so those that were not used "
                      "lately stay without their other copies"
                    : "refill: the keys of %s cannot be listed, so they are copied only when "
                      "used, for refill_window",
                name_of(source));
    return is_overdue;
}

/* Returns false if the job must end. Lowers `*retry` if the source is worth trying then. */
static bool visit(struct refill_job *job, size_t index, uint64_t *retry)
{
    const struct topology_server *source = job->sources[index];
    struct problem problem = {"it has not answered yet"};
    uint64_t when = (uint64_t)time(NULL) + seconds_to_next_attempt(job);
    enum source_result result =
        !has_other_target(job, source) ? SOURCE_COPIED
        : !server_state_takes_requests(source->server->state) || !server_is_known(source->server)
            ? SOURCE_FAILED
        : !server_has(source->server, FEATURE_KEY_DUMP | FEATURE_FLUSH)
            ? SOURCE_UNLISTABLE
            : copy_from(job, index, &problem);
    if (result == SOURCE_ABANDONED)
        return false;
    if (result == SOURCE_COPIED ||
        (result == SOURCE_UNLISTABLE && gives_up_on(job, source, &when))) {
        job->done[index] = '1';
    } else if (server_state_takes_requests(source->server->state)) {
        if (result == SOURCE_FAILED) {
            when = (uint64_t)time(NULL) + seconds_to_next_attempt(job);
            log_limited(LOG_WARNING, "refill: the keys of %s are left for later: %s",
                        name_of(source), problem.text);
        }
        *retry = *retry == 0 ? when : MIN(*retry, when);
    }
    return true;
}

static void log_targets(const struct refill_job *job, const char *news)
{
    ARRAY_EACH (source, job->sources, job->source_count) {
        if (is_target(*source))
            log_info("refill: server %s %s", name_of(*source), news);
    }
}

static void note_completion(struct refill_job *job)
{
    job->mark = (struct fill_mark){{job->mark.ring, job->mark.complete[0]}};
}

static void refill(struct refill_job *job)
{
    uint64_t retry = 0;
    for (size_t index = 0; index < job->source_count; index++) {
        if (job->done[index] == '0' && !visit(job, index, &retry))
            return;
    }
    bool is_complete = memchr(job->done, '0', job->source_count) == NULL;
    job->mark.not_before = retry;
    job->mark.awaits_servers = retry == 0;
    if (is_complete)
        note_completion(job);
    if (!store_marks(job, MARK_IF_UNDER_WAY) || !is_complete)
        return;
    log_targets(job, "has all its copies again");
    ARRAY_EACH (source, job->sources, job->source_count) {
        if (is_target(*source) && !(*source)->server->fill.was_disrupted && !job->had_mark)
            (*source)->server->fill.refilled_at = clock_milliseconds();
    }
}

/* Returns the mark of the job's first server, or NULL if there is nothing for this job to do. */
static const struct found_mark *survey(struct refill_job *job, bool *is_new_pool)
{
    const struct found_mark *first = NULL;
    for (size_t index = 0; index < job->source_count; index++) {
        job->found[index].entry = job->sources[index];
        first = job->sources[index] == job->first ? &job->found[index] : first;
    }
    marks_read(&job->transfer, &job->lease, job->found, job->source_count);
    if (first == NULL || first->status != MARK_DONE)
        return NULL;
    bool has_lapsed = first->mark.backlogs > 0 && !first->has_backlog;
    bool is_needed =
        has_lapsed || !fill_mark_covers(&first->mark, job->first->refill_pool->ring_id);
    return is_needed && find_targets(job, first, is_new_pool) ? first : NULL;
}

/* A flush_all that has taken one mark must be through with the sources before they are copied. */
static void outwait_flush(struct refill_job *job)
{
    uint64_t end = clock_milliseconds() + pool_patience(job->first->refill_pool) + RETRY_MS;
    while (clock_milliseconds() < end && !job->transfer.cancelled) {
        transfer_sleep_until(&job->transfer, clock_nanoseconds() + RETRY_MS * UINT64_C(1000000));
        lease_keep_alive(&job->lease);
    }
}

static void work_with_lease(struct refill_job *job)
{
    bool is_new_pool;
    const struct found_mark *first = survey(job, &is_new_pool);
    if (first != NULL && !first->exists && !is_new_pool &&
        !job->first->server->fill.was_disrupted) {
        outwait_flush(job);
        first = survey(job, &is_new_pool);
    }
    if (first == NULL)
        return;
    bool begins = first->mark.ring == 0;
    resume_from(job, first);
    job->had_mark = first->exists;
    /* Such a pool is new, or has just been flushed or upgraded. */
    if (is_new_pool)
        note_completion(job);
    if (!store_marks(job, job->had_mark ? MARK_IF_PRESENT : MARK_IF_MISSING) || is_new_pool)
        return;
    if (begins)
        log_targets(job, "may lack copies, and gets them from the other replicas");
    refill(job);
}

/* Another proxy would otherwise have to wait for the lease of a cancelled job to expire. */
static void release_lease(struct refill_job *job)
{
    static const _Atomic bool never = false;
    job->lease.sync.cancelled = &never;
    if (job->transfer.cancelled && job->lease.cas != 0)
        connection_configure(&job->lease.sync.connection, RELEASE_MS, 1, KIB);
    lease_release(&job->lease);
}

void *refill_job_run(void *context)
{
    struct refill_job *job = context;
    const struct pool_config *pool = job->first->refill_pool;
    struct fill_key key = fill_lease_key(pool_mark_owner(pool));
    job->lease.key = slice_of(key.text);
    job->lease.owner = (uint32_t)hash_mix(job->transfer.cluster->seed) | 1;
    find_sources(job);
    if (sync_open(&job->lease.sync, job->first->server, pool_patience(pool),
                  &job->transfer.cancelled) &&
        lease_acquire(&job->lease, 0, NO_CLOCK) <= LEASE_REFUSED)
        work_with_lease(job);
    release_lease(job);
    sync_close(&job->lease.sync);
    ARRAY_EACH (source, job->sources, job->source_count)
        (*source)->server->fill.is_target = false;
    free(job->sources);
    free(job->found);
    job->transfer.progress->keys = job->transfer.progress->bytes = 0;
    job->ended(job->context);
    return NULL;
}
