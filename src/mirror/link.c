#include "mirror/link.h"

#include <stdlib.h>

#include "base/log.h"

/* All mirrors together get one of this many parts of max_buffer_memory. */
#define MEMORY_PARTS 8

static struct thread_context *thread_of(const struct link *link)
{
    return link->router->thread;
}

static _Atomic uint64_t *figure_of(const struct link *link, enum mirror_figure figure)
{
    return &link->counts->figures[SIDE_MIRROR][figure];
}

bool link_has_pool(const struct link *link)
{
    return config_pool_of(thread_of(link)->topology->current.config, link->mirror, SLICE("")) !=
           SIZE_MAX;
}

/* Bounds */

bool link_has_room(const struct link *link, size_t size)
{
    const struct thread_context *thread = thread_of(link);
    size_t all = thread->settings->max_buffer_memory / MEMORY_PARTS;
    size_t links = thread->cluster->worker_count * MAX(thread->topology->mirror_count, 1);
    /* Clients are closed once three quarters are in use, and a mirror must not bring that about. */
    return link->requests < LINK_MOST_REQUESTS && link->bytes + size <= all / links &&
           thread_spare_memory(thread) > size + 3 * all;
}

struct own_request *link_admit(struct link *link, struct own_request *request)
{
    link->requests++;
    link->bytes += request->request.message.size;
    counter_add(figure_of(link, MIRROR_PENDING), 1);
    return request;
}

void link_release(struct link *link, const struct own_request *request)
{
    link->requests--;
    link->bytes -= request->request.message.size;
    counter_add(figure_of(link, MIRROR_PENDING), -1);
}

/* Sending */

static void on_flushed(struct own_request *request, enum outcome outcome, const struct reply *reply)
{
    struct link *link = request->context;
    link->flushes--;
    link_release(link, request);
    if (reply == NULL || !reply_is(reply, REPLY_ERRORS))
        return;
    counter_add(figure_of(link, MIRROR_ERRORS), 1);
    log_limited(LOG_WARNING,
                "server %s of mirror %s has refused a flush_all, and keeps its old values",
                request->request.message.server->address.text, link->hints.name);
}

static void send_flush(struct link *link)
{
    const struct topology *topology = thread_of(link)->topology;
    struct command command = {.verb = VERB_FLUSH_ALL,
                              .traits = verbs[VERB_FLUSH_ALL].traits,
                              .key = SLICE(""),
                              .exptime = link->flush_delay};
    link->wants_flush = false;
    ARRAY_EACH (entry, topology->servers, topology->server_count) {
        if (!topology_server_is_in_scope(entry, link->mirror))
            continue;
        struct own_request *request =
            own_request_create(link->router, link->mirror, &command, SLICE(""));
        request->done = on_flushed;
        request->context = link;
        link->flushes++;
        own_request_send(link_admit(link, request), entry->server);
    }
}

static void empty_outbox(struct link *link)
{
    while (link->outbox.first != NULL)
        own_request_send(own_request_of(message_queue_pop(&link->outbox)), NULL);
}

/* If the mirror were flushed first, a copy that came between the two flushes would pass its check.
 */
static void send_what_is_due(struct task *task)
{
    struct link *link = CONTAINER_OF(task, struct link, send);
    struct thread_context *thread = thread_of(link);
    if (link->wants_flush && !thread->loop.stopping) {
        if (thread->cluster->flushes_running > 0 || link->flushes > 0) {
            loop_defer_patiently(&thread->loop, task);
            return;
        }
        send_flush(link);
    }
    empty_outbox(link);
}

void link_send(struct link *link, struct own_request *request, own_request_callback *done,
               void *context)
{
    request->done = done;
    request->context = context;
    message_queue_push(&link->outbox, &request->request.message);
    loop_defer(&thread_of(link)->loop, &link->send);
}

void link_flush(struct link *link, int32_t delay)
{
    if (!link->wants_flush)
        empty_outbox(link);
    /* A flush that is due now must not give way to a later one with a delay. */
    link->flush_delay = link->wants_flush && link->flush_delay == 0 ? 0 : delay;
    link->wants_flush = true;
    counter_add(figure_of(link, MIRROR_PENDING), 1);
    loop_defer(&thread_of(link)->loop, &link->send);
}

/* Hints */

void link_add_hint(struct link *link, struct slice key)
{
    hints_add(&link->hints, (struct hint){key, NO_STAND_IN});
    link->has_hints = true;
    counter_add(figure_of(link, MIRROR_PENDING), 1);
}

static void take_batch(struct link *link)
{
    free(link->taken.records);
    link->taken = hints_take(&link->hints);
    link->has_hints = false;
    if (link->taken.purge_cause != NULL)
        link_flush(link, 0);
}

bool link_take_hint(struct link *link, struct slice *key)
{
    struct hint_batch *batch = &link->taken;
    if ((batch->count == 0 && !link->has_hints) || (link->is_failing && link->trials == 0) ||
        !link_has_room(link, 0) || thread_of(link)->loop.stopping)
        return false;
    if (batch->count == 0)
        take_batch(link);
    if (batch->count == 0)
        return false;
    link->trials -= link->trials > 0;
    size_t offset = batch->done;
    *key = hint_batch_read(batch, &offset).key;
    hints_repaired(&link->hints, batch, offset, 1);
    return true;
}

/* Figures */

void link_count(struct link *link, enum mirror_side side, const struct message *message,
                enum outcome outcome, const struct reply *reply, uint32_t duration)
{
    _Atomic uint64_t *figures = link->counts->figures[side];
    histogram_observe(&link->counts->durations[side], duration);
    if (outcome_is_failure(outcome, reply))
        counter_add(&figures[MIRROR_ERRORS], 1);
    else if (message->traits & TRAIT_FETCHES)
        counter_add(&figures[reply_is_hit(reply) ? MIRROR_HITS : MIRROR_MISSES], 1);
}

void link_count_drop(struct link *link)
{
    counter_add(figure_of(link, MIRROR_DROPPED), 1);
}

void link_count_hints(struct link *link)
{
    *figure_of(link, MIRROR_PENDING) =
        link->requests + link->wants_flush + hints_count(&link->hints);
}

struct link *link_create(struct router *router, const struct pool_config *source,
                         const struct pool_config *mirror)
{
    struct cluster *cluster = router->thread->cluster;
    struct mirror_traffic *traffic =
        mirror_traffic_find(&cluster->mirrors, source->name, mirror->name);
    struct link *link = memory_zeroed(1, sizeof *link);
    link->router = router;
    link->source = source->scope;
    link->mirror = mirror->scope;
    link->counts = &traffic->workers[router->thread->index];
    link->send.run = send_what_is_due;
    message_queue_init(&link->outbox);
    list_init(&link->rechecks);
    hints_init(&link->hints, &cluster->hint_budget, "pool", traffic->mirror);
    hints_set_expendable(&link->hints, true);
    return link;
}

void link_free(struct link *link)
{
    hints_destroy(&link->hints);
    free(link->taken.records);
    free(link);
}
