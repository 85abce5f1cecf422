#include "client/clients.h"

#include <errno.h>
#include <stdlib.h>

#include "base/log.h"
#include "client/commands.h"
#include "client/listing.h"
#include "client/login.h"
#include "client/replies.h"
#include "net/socket.h"
#include "protocol/binary.h"

#define READ_SIZE (256 * KIB)
#define READ_SIZE_WITHOUT_MEMORY (4 * KIB)
#define HOARD_SIZE (16 * KIB)

static void client_close(struct client *client)
{
    if (!stream_is_open(&client->stream))
        return;
    stream_close(&client->stream);
    client->thread->cluster->clients--;
    client->scope->clients--;
    list_remove(&client->node);
    newcomer_end(client);
    client_wake(client);
}

static void close_after_failure(struct client *client)
{
    struct problem problem;
    if (stream_explain(&client->stream, errno, &problem)) {
        log_limited(LOG_WARNING, "closing client %s: %s",
                    socket_peer(client->stream.descriptor).text, problem.text);
        counters_increment(client->thread->counters, COUNTER_TLS_FAILED);
    }
    client_close(client);
}

static void write_output(struct client *client)
{
    if (stream_flush(&client->stream) == STREAM_FAILED)
        close_after_failure(client);
}

/* A TLS close alert may follow a quit, and would make a closed socket drop its unsent replies. */
static void close_when_delivered(struct client *client)
{
    struct stream *stream = &client->stream;
    if (stream_is_encrypted(stream) && stream_bytes_delivered(stream) < stream->bytes_written) {
        uint64_t now = clock_milliseconds();
        client->leaving_since = client->leaving_since != 0 ? client->leaving_since : now;
        if (now - client->leaving_since < client->thread->settings->handshake_timeout &&
            !client->thread->loop.stopping) {
            loop_defer_patiently(&client->thread->loop, &client->service);
            return;
        }
    }
    client_close(client);
}

static void keep_serving(struct client *client)
{
    struct stream *stream = &client->stream;
    if (client->stalled)
        commands_take(client);
    stream_set_reading(stream, !client->input_ended && (stream->reading || !client->stalled));
    if (buffer_length(&stream->output) > 0) {
        if (!stream->congested)
            client_wake(client);
    } else if (client->input_ended && !client->stalled && client->pipeline.first == NULL) {
        close_when_delivered(client);
    }
}

static void service(struct task *task)
{
    struct client *client = CONTAINER_OF(task, struct client, service);
    if (stream_is_open(&client->stream) && !client->stream.congested)
        write_output(client);
    counters_add(client->traffic, COUNTER_BYTES_WRITTEN,
                 client->stream.bytes_written - client->bytes_counted);
    client->bytes_counted = client->stream.bytes_written;
    replies_resume(client);
    if (stream_is_open(&client->stream)) {
        keep_serving(client);
    } else if (listing_end(client) && client->pipeline.first == NULL) {
        task_cancel(task);
        replies_set_flushing(client, false);
        buffer_clear(&client->group_error, &client->thread->loop.blocks);
        client->thread->cluster->unfinished_clients--;
        free(client);
    }
}

static void on_writable(evutil_socket_t descriptor, short events, void *client)
{
    write_output(client);
    client_wake(client);
}

static void on_readable(evutil_socket_t descriptor, short events, void *context)
{
    struct client *client = context;
    struct stream *stream = &client->stream;
    /* Most stalls end before more input comes, so the event is removed only now. */
    if (client->stalled || client->input_ended) {
        stream_set_reading(stream, false);
        return;
    }
    uint64_t before = stream->bytes_read;
    bool has_memory = thread_spare_memory(client->thread) >= READ_SIZE;
    size_t most = has_memory ? READ_SIZE : READ_SIZE_WITHOUT_MEMORY;
    enum stream_status status =
        stream_read(stream, client_is_newcomer(client) ? NEWCOMER_READ_SIZE : most);
    if (status == STREAM_FAILED) {
        close_after_failure(client);
    } else {
        if (before == 0 && status == STREAM_MOVED && stream->input.block[0] == BINARY_REQUEST_MAGIC)
            client->binary.tag.part = PART_WHOLE;
        counters_add(client->traffic, COUNTER_BYTES_READ, stream->bytes_read - before);
        client->input_ended = status == STREAM_ENDED;
        client->pipeline.missed_at = 0;
        backends_refresh(client->owner->router->backends);
        commands_take(client);
        if (client->input_ended)
            client_wake(client);
    }
}

void clients_init(struct clients *clients, struct router *router, struct mirrors *mirrors)
{
    *clients = (struct clients){router, mirrors};
    miss_waits_init(&clients->miss_waits, router);
    list_init(&clients->all);
    list_init(&clients->newcomers);
}

void clients_add(struct clients *clients, int descriptor, bool is_tls, struct scope *scope)
{
    struct thread_context *thread = clients->router->thread;
    backends_refresh(clients->router->backends);
    struct tls_choice tls = {is_tls ? thread->settings->access->tls : NULL};
    struct client *client = memory_zeroed(1, sizeof *client);
    client->thread = thread;
    client->owner = clients;
    client->scope = scope;
    client->traffic = &scope->counters[thread->index];
    client->service.run = service;
    client->pipeline = (struct pipeline){clients->router, replies_take_answer, scope->id};
    stream_init(&client->stream, &thread->loop);
    stream_open(&client->stream, descriptor, tls, on_readable, on_writable, client);
    newcomer_begin(client);
    list_append(&clients->all, &client->node);
    /* The first request has usually arrived by now, and need not wait for another pass. */
    on_readable(descriptor, EV_READ, client);
}

void clients_drain(struct clients *clients)
{
    miss_waits_close(&clients->miss_waits);
    LIST_EACH (node, &clients->all) {
        struct client *client = CONTAINER_OF(node, struct client, node);
        on_readable(client->stream.descriptor, EV_READ, client);
        client->input_ended = true;
        client_wake(client);
    }
}

void clients_close(struct clients *clients)
{
    LIST_EACH (node, &clients->all)
        client_close(CONTAINER_OF(node, struct client, node));
    miss_waits_close(&clients->miss_waits);
    storage_stats_stop(&clients->storage_stats);
}

/* A hoarder holds much memory, and has hardly used its socket since the last check. */
static void evict_if_hoarding(struct client *client)
{
    struct stream *stream = &client->stream;
    size_t footprint = client->held + stream->input.capacity + stream->output.capacity;
    uint64_t moved = stream->bytes_read + stream->bytes_written;
    bool is_stuck = moved - client->moved_at_review < HOARD_SIZE && client->in_flight == 0;
    client->moved_at_review = moved;
    if (!is_stuck || footprint <= HOARD_SIZE)
        return;
    log_limited(LOG_WARNING,
                "closing client %s: it is stuck holding %zu KiB and max_buffer_memory is nearly "
                "used up",
                socket_peer(stream->descriptor).text, footprint / KIB);
    counters_increment(client->thread->counters, COUNTER_CLIENTS_EVICTED);
    client_close(client);
    /* This frees its memory before the next client is judged. */
    replies_resume(client);
}

static void evict_stuck_listers(struct clients *clients)
{
    LIST_EACH (node, &clients->all) {
        struct client *client = CONTAINER_OF(node, struct client, node);
        if (!listing_is_stuck(client))
            continue;
        log_limited(LOG_WARNING, "closing client %s: it has stopped reading its list of keys",
                    socket_peer(client->stream.descriptor).text);
        counters_increment(client->thread->counters, COUNTER_CLIENTS_EVICTED);
        client_close(client);
    }
}

void clients_maintain(struct clients *clients)
{
    const struct thread_context *thread = clients->router->thread;
    for (struct client *client; (client = newcomer_overdue(clients)) != NULL;)
        client_close(client);
    if (thread->cluster->listings > 0)
        evict_stuck_listers(clients);
    LIST_EACH (node, &clients->all) {
        if (thread_spare_memory(thread) > thread->settings->max_buffer_memory / 4)
            break;
        evict_if_hoarding(CONTAINER_OF(node, struct client, node));
    }
}
