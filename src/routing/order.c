#include "routing/order.h"

static uint32_t hash_of_key(const struct request *request)
{
    const struct cluster *cluster = request->pipeline->router->thread->cluster;
    return (uint32_t)(cluster_hash(cluster, request->message.key) >> 32) | 1;
}

static bool releases_lock(const struct request *request)
{
    const struct pipeline *pipeline = request->pipeline;
    enum verb verb = request->message.verb;
    if ((verb != VERB_DELETE && verb != VERB_META_DELETE) || pipeline->added[0] == 0)
        return false;
    uint32_t hash = hash_of_key(request);
    ARRAY_EACH (added, pipeline->added, COUNT_OF(pipeline->added)) {
        if (*added == hash)
            return true;
    }
    return false;
}

static void remember_add(struct pipeline *pipeline, uint32_t hash)
{
    uint32_t *added = pipeline->added;
    /* A client that spins on a lock must not push out the others that it holds. */
    if (added[0] != hash)
        memmove(added + 1, added, sizeof pipeline->added - sizeof *added);
    added[0] = hash;
}

void order_note_lock_use(struct request *request)
{
    struct pipeline *pipeline = request->pipeline;
    if (order_names_lock(request->message.key)) {
        request->lock_use |= LOCK_USE_BY_NAME;
        pipeline->named_locks++;
    }
    if (message_adds(&request->message)) {
        request->lock_use |= LOCK_USE_TAKES;
        pipeline->adds++;
        remember_add(pipeline, hash_of_key(request));
    } else if (releases_lock(request)) {
        request->lock_use |= LOCK_USE_RELEASES;
        pipeline->releases++;
    }
}

static struct slice guarded_key(const struct request *request)
{
    struct slice key = request->message.key;
    key.length -= request->lock_use & LOCK_USE_BY_NAME ? sizeof LOCK_SUFFIX : 0;
    return key;
}

static bool shares_key(const struct request *earlier, const struct request *later)
{
    return slice_equal(guarded_key(earlier), guarded_key(later));
}

static bool follows_lock(const struct request *earlier, const struct request *later)
{
    return (later->lock_use & LOCK_USE_RELEASES) ||
           ((earlier->lock_use & LOCK_USE_TAKES) && (later->message.traits & TRAIT_FETCHES));
}

/* Most reads can tell without a search that no write of their client concerns them. */
static bool is_free_read(const struct request *request)
{
    const struct pipeline *pipeline = request->pipeline;
    bool has_no_listed_write = request == pipeline->last && request->slow_path != NULL &&
                               request->slow_path->ticket.tag == 0 &&
                               pipeline->named_locks + pipeline->adds == 0;
    uint32_t latest = has_no_listed_write ? pipeline->last_unlisted : pipeline->last_write;
    return !request_writes(request) && (int32_t)(latest - pipeline->first->sequence) < 0;
}

bool order_must_wait(const struct request *request)
{
    const struct request *earlier = request->pipeline->first;
    if (is_free_read(request))
        return false;
    /* Until some request takes the slow path, those on one key share a connection, in order. */
    bool are_direct = request->pipeline->slow_paths == 0;
    for (; earlier != request; earlier = earlier->next) {
        if (earlier->state != REQUEST_IDLE &&
            !(are_direct && slice_equal(earlier->message.key, request->message.key)) &&
            (request_writes(earlier) || request_writes(request)) &&
            (shares_key(earlier, request) || follows_lock(earlier, request)))
            return true;
    }
    return false;
}

/* A write that stays blocked holds up the later requests on its key, so those are left alone. */
static void unblock_followers(const struct request *request)
{
    const struct pipeline *pipeline = request->pipeline;
    bool has_next_write = false;
    for (struct request *later = request->next; later != NULL && pipeline->blocked > 0;
         later = later->next) {
        if (has_next_write && pipeline->adds + pipeline->releases == 0)
            return;
        if (later->state != REQUEST_BLOCKED)
            continue;
        bool is_on_key = shares_key(request, later);
        if (is_on_key ? has_next_write : !follows_lock(request, later))
            continue;
        has_next_write |= is_on_key && request_writes(later);
        request_enter(later, REQUEST_DEFERRED);
        loop_defer(&pipeline->router->thread->loop, &later->slow_path->resume);
    }
}

void order_leave(struct request *request)
{
    struct pipeline *pipeline = request->pipeline;
    unblock_followers(request);
    pipeline->named_locks -= (request->lock_use & LOCK_USE_BY_NAME) != 0;
    pipeline->adds -= (request->lock_use & LOCK_USE_TAKES) != 0;
    pipeline->releases -= (request->lock_use & LOCK_USE_RELEASES) != 0;
    request->lock_use = 0;
}
