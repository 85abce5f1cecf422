#include "net/http.h"

#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <event2/listener.h>
#include <stdlib.h>

#include "base/memory.h"
#include "net/socket.h"

#define LARGEST_HEAD (16 * KIB)
#define DEADLINE_MS (5 * SECOND_MS)
#define SWEEP_MS 100
#define IDLE_SWEEP_MS (2 * SECOND_MS)

struct http_client {
    struct bufferevent *connection; /* Our reference keeps the socket open. NULL in a free slot. */
    uint64_t since;
};

struct binding {
    struct evconnlistener *listener; /* The evhttp server owns this listener. */
    struct address address;
};

struct http {
    struct evhttp *server;
    http_handler *handle;
    void *context;
    struct binding *bindings;
    size_t binding_count;
    struct http_client clients[HTTP_MOST_CONNECTIONS];
    struct timer sweep;
};

/* libevent notices the shutdown and drops its own reference. */
static void disconnect(struct http_client *client)
{
    shutdown(bufferevent_getfd(client->connection), SHUT_RDWR);
    bufferevent_decref(client->connection);
    *client = (struct http_client){0};
}

/* There is no callback for the end of a connection, but freeing it clears its callbacks. */
static bool is_closed(const struct http_client *client)
{
    bufferevent_event_cb on_event;
    bufferevent_getcb(client->connection, NULL, NULL, &on_event, NULL);
    return on_event == NULL;
}

/* Drops closed and overdue connections. Returns a free slot, or else the oldest client's. */
static struct http_client *drop_finished(struct http *http)
{
    struct http_client *oldest = http->clients;
    for (struct http_client *client = oldest; client < http->clients + HTTP_MOST_CONNECTIONS;
         client++) {
        if (client->connection != NULL &&
            (is_closed(client) || clock_milliseconds() - client->since >= DEADLINE_MS))
            disconnect(client);
        oldest = client->since < oldest->since ? client : oldest;
    }
    return oldest;
}

static void set_accepting(struct http *http, bool accepting)
{
    for (size_t index = 0; index < http->binding_count; index++)
        (accepting ? evconnlistener_enable
                   : evconnlistener_disable)(http->bindings[index].listener);
}

static bool has_clients(const struct http *http)
{
    ARRAY_EACH (client, http->clients, HTTP_MOST_CONNECTIONS) {
        if (client->connection != NULL)
            return true;
    }
    return false;
}

static void on_sweep(struct timer *timer)
{
    struct http *http = CONTAINER_OF(timer, struct http, sweep);
    drop_finished(http);
    set_accepting(http, true);
    timer_start(timer, has_clients(http) ? SWEEP_MS : IDLE_SWEEP_MS);
}

/* With no slot free the oldest client goes, so that idle ones cannot lock a health check out. */
static struct bufferevent *on_connection(struct event_base *base, void *context)
{
    struct http *http = context;
    if (!has_clients(http))
        timer_start(&http->sweep, SWEEP_MS);
    struct http_client *client = drop_finished(http);
    if (client->connection != NULL) {
        disconnect(client);
        /* The dropped client's descriptor is closed only in the loop's next pass. */
        set_accepting(http, false);
        timer_start(&http->sweep, 0);
    }
    client->connection = memory_check(bufferevent_socket_new(base, -1, BEV_OPT_CLOSE_ON_FREE));
    client->since = clock_milliseconds();
    bufferevent_incref(client->connection);
    bufferevent_setwatermark(client->connection, EV_READ, 0, 2 * LARGEST_HEAD);
    return client->connection;
}

/* Without descriptors the listener would spin; the next sweep turns it on again. */
static void on_accept_error(struct evconnlistener *listener, void *unused)
{
    evconnlistener_disable(listener);
}

void http_reply(struct evhttp_request *request, int status, struct slice body)
{
    evhttp_add_header(evhttp_request_get_output_headers(request), "Connection", "close");
    if (evhttp_request_get_command(request) != EVHTTP_REQ_HEAD)
        evbuffer_add(evhttp_request_get_output_buffer(request), body.data, body.length);
    evhttp_send_reply(request, status, NULL, NULL);
}

static void on_request(struct evhttp_request *request, void *context)
{
    struct http *http = context;
    if (evhttp_request_get_command(request) & (EVHTTP_REQ_GET | EVHTTP_REQ_HEAD)) {
        http->handle(request, http->context);
        return;
    }
    evhttp_add_header(evhttp_request_get_output_headers(request), "Allow", "GET, HEAD");
    http_reply(request, HTTP_BADMETHOD, SLICE("read-only\n"));
}

struct http *http_create(struct loop *loop, http_handler *handle, void *context)
{
    struct http *http = memory_zeroed(1, sizeof *http);
    *http = (struct http){memory_check(evhttp_new(loop->base)), handle, context};
    evhttp_set_max_headers_size(http->server, LARGEST_HEAD);
    evhttp_set_max_body_size(http->server, KIB);
    evhttp_set_bevcb(http->server, on_connection, http);
    evhttp_set_gencb(http->server, on_request, http);
    timer_init(&http->sweep, loop, on_sweep);
    return http;
}

bool http_listen(struct http *http, const struct address *address, struct problem *problem)
{
    int descriptors[SOCKET_MOST_LISTENING];
    size_t count = socket_listen(address, descriptors, problem);
    http->bindings =
        memory_resize(http->bindings, http->binding_count + count, sizeof *http->bindings);
    for (size_t index = 0; index < count; index++) {
        struct evconnlistener *listener = evhttp_bound_socket_get_listener(
            memory_check(evhttp_accept_socket_with_handle(http->server, descriptors[index])));
        evconnlistener_set_error_cb(listener, on_accept_error);
        http->bindings[http->binding_count++] = (struct binding){listener, *address};
    }
    timer_start(&http->sweep, SWEEP_MS);
    return count > 0;
}

void http_free(struct http *http)
{
    timer_stop(&http->sweep);
    evhttp_free(http->server);
    for (size_t index = 0; index < HTTP_MOST_CONNECTIONS; index++) {
        if (http->clients[index].connection != NULL)
            disconnect(&http->clients[index]);
    }
    for (size_t index = 0; index < http->binding_count; index++)
        socket_remove_path(&http->bindings[index].address);
    free(http->bindings);
    free(http);
}
