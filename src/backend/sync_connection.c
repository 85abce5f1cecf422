#include "backend/sync_connection.h"

#include "base/memory.h"

#define CANCEL_CHECK_MS 20
#define LARGEST_VALUE (8 * KIB)

static void on_failure(struct connection *connection, const struct connection_failure *failure)
{
    struct sync_connection *sync = CONTAINER_OF(connection, struct sync_connection, connection);
    if (failure == NULL)
        return;
    sync->has_failed = true;
    sync->problem = failure->cause;
    connection_close(connection, OUTCOME_LOST);
}

bool sync_open(struct sync_connection *sync, struct server *server, uint64_t timeout,
               const _Atomic bool *cancelled)
{
    *sync = (struct sync_connection){.timeout = timeout, .cancelled = cancelled};
    if (!loop_init(&sync->loop, &sync->buffer_bytes))
        return problem_set(&sync->problem, "%m");
    connection_init(&sync->connection, &sync->loop, server, on_failure);
    connection_configure(&sync->connection, timeout, 1, LARGEST_VALUE);
    sync->connection.handshake.skips_probes = true;
    return true;
}

void sync_close(struct sync_connection *sync)
{
    if (sync->loop.base == NULL)
        return;
    connection_close(&sync->connection, OUTCOME_NO_SERVER);
    loop_destroy(&sync->loop);
}

void sync_send(struct sync_connection *sync, struct message *message, message_callback *done,
               void *context)
{
    message->done = done;
    message->context = context;
    connection_send(&sync->connection, message);
}

bool sync_wait(struct sync_connection *sync)
{
    sync->has_failed = false;
    for (uint64_t began = clock_milliseconds(); !connection_is_idle(&sync->connection);) {
        loop_run_once(&sync->loop, CANCEL_CHECK_MS);
        sync->round_trip = clock_milliseconds() - began;
        if (*sync->cancelled && !connection_is_idle(&sync->connection))
            on_failure(&sync->connection, &(struct connection_failure){{"it was cancelled"}});
    }
    return !sync->has_failed;
}
