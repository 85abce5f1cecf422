#include "client/slow_request.h"

#include <stdio.h>

#include "net/socket.h"

/* When a server stalls, every request is slow, and a few of them say all that there is to say. */
#define SPACING_US 2000
#define NEGLIGIBLE_US 1000

/* The request's own pointer may be to a server that is gone by now. */
static const struct server *find_server(const struct topology *topology,
                                        const struct server *pointer, uint32_t id)
{
    ARRAY_EACH (entry, topology->servers, topology->server_count) {
        if (entry->server == pointer || entry->server->id == id)
            return entry->server;
    }
    return NULL;
}

static void explain_wait(struct slow_entry *entry, const struct client *client,
                         const struct request *request, bool was_held)
{
    const struct server *failed =
        find_server(client->thread->topology, NULL, request->failed_server);
    const char *cause = failed != NULL ? request->timeouts > 0 ? "a timeout on " : "a failure of "
                        : request->has_waited ? "another client to fill the key"
                        : was_held            ? "the server to be connected or put back in service"
                        : request->message.was_locked ? "the key's lock"
                        : request->message.server == NULL
                            ? "the key's lock, or a shared read of it"
                            : "another copy, or an earlier request on its key";
    snprintf(entry->waited_for, sizeof entry->waited_for, "%s%s", cause,
             failed != NULL ? failed->address.text : "");
}

static void divide_time(struct slow_entry *entry, const struct client *client,
                        const struct request *request, uint32_t taken_at)
{
    const struct message *message = &request->message;
    /* A read whose wait has run out was last on a server before it. */
    bool has_run_out = request->has_waited && message->queued_at - taken_at < entry->duration / 2;
    const struct server *last = has_run_out ? NULL : message->server;
    const struct server *server = find_server(client->thread->topology, last, 0);
    const struct backend *backend =
        server != NULL ? backends_find(client->owner->router->backends, server) : NULL;
    uint32_t ready = backend != NULL ? backend->connection.ready_at - taken_at : 0;
    entry->waited =
        last != NULL ? MIN(message->queued_at - taken_at, entry->duration) : entry->duration;
    bool was_held = ready > entry->waited && ready <= entry->duration;
    entry->waited = was_held ? ready : entry->waited;
    if (server != NULL)
        snprintf(entry->server, sizeof entry->server, "%s", server->address.text);
    if (entry->waited >= NEGLIGIBLE_US)
        explain_wait(entry, client, request, was_held);
}

void slow_request_note(struct client *client, const struct request *request, uint32_t taken_at)
{
    struct thread_context *thread = client->thread;
    struct clients *clients = client->owner;
    counters_increment(thread->counters, COUNTER_SLOW_REQUESTS);
    if (thread->loop.now - clients->slow_noted_at < SPACING_US)
        return;
    clients->slow_noted_at = thread->loop.now;
    struct slow_entry entry = {time(NULL), verbs[request->message.verb].name.data,
                               hot_key_display(request->message.key),
                               .duration = thread->loop.now - taken_at};
    socket_name_peer(client->stream.descriptor, entry.client, sizeof entry.client);
    divide_time(&entry, client, request, taken_at);
    slow_log_add(&thread->cluster->slow_log, &entry);
}
