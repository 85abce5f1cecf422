#include "proxy/server.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/memory.h"
#include "placement/hash.h"
#include "protocol/cas.h"

struct server *server_create(const struct address *address, uint32_t id, struct ledger *ledger,
                             size_t worker_count)
{
    struct server *server =
        memory_zeroed(1, sizeof *server + worker_count * sizeof *server->latencies);
    server->items = -1;
    server->id = id;
    server->address = *address;
    server->cas_offset = cas_offset_of(hash_of(HASH_XXH3, slice_of(address->text)));
    server->references = 1;
    hints_init(&server->hints, ledger, server->address.text);
    pthread_mutex_init(&server->approach_mutex, NULL);
    return server;
}

struct server *server_retain(struct server *server)
{
    server->references++;
    return server;
}

void server_release(struct server *server)
{
    if (--server->references > 0)
        return;
    hints_destroy(&server->hints);
    access_release(server->approach.access);
    pthread_mutex_destroy(&server->approach_mutex);
    free(server);
}

struct endpoint server_endpoint(struct server *server)
{
    pthread_mutex_lock(&server->approach_mutex);
    struct endpoint endpoint = server->approach.endpoint;
    pthread_mutex_unlock(&server->approach_mutex);
    return endpoint;
}

void server_set_endpoint(struct server *server, const struct endpoint *endpoint)
{
    pthread_mutex_lock(&server->approach_mutex);
    server->moves += !endpoint_equal(&server->approach.endpoint, endpoint);
    server->approach.endpoint = *endpoint;
    pthread_mutex_unlock(&server->approach_mutex);
}

struct approach server_approach(struct server *server)
{
    pthread_mutex_lock(&server->approach_mutex);
    struct approach approach = server->approach;
    access_retain(approach.access);
    pthread_mutex_unlock(&server->approach_mutex);
    return approach;
}

void server_set_access(struct server *server, struct access *access, const char *name)
{
    struct approach *approach = &server->approach;
    pthread_mutex_lock(&server->approach_mutex);
    struct access *old = approach->access;
    server->moves += access_fingerprint(old) != access_fingerprint(access) ||
                     (access != NULL && strcmp(approach->name, name) != 0);
    approach->access = access_retain(access);
    snprintf(approach->name, sizeof approach->name, "%s", name);
    pthread_mutex_unlock(&server->approach_mutex);
    access_release(old);
}

bool server_doubts_stand_ins(const struct server *server)
{
    uint64_t until = server->stand_ins_suspect_until;
    return until != 0 && clock_milliseconds() < until;
}

const char *server_state_name(enum server_state state)
{
    static const char *const names[] = {"up", "holding", "down", "repairing"};
    return names[state];
}

bool server_is_same(struct server *left, struct server *right)
{
    struct endpoint ours = server_endpoint(left), theirs = server_endpoint(right);
    return left == right || (ours.length > 0 && endpoint_equal(&ours, &theirs));
}
