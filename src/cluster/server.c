#include "cluster/server.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "protocol/cas.h"

struct server *server_create(const struct address *address, uint32_t id, struct hint_budget *budget,
                             size_t worker_count)
{
    struct server *server =
        memory_zeroed(1, sizeof *server + worker_count * sizeof *server->latencies);
    server->items = -1;
    server->samples[0].taken_at = server->samples[1].taken_at = clock_milliseconds();
    server->id = id;
    server->address = *address;
    server->cas_offset = cas_offset_of(hash_of(HASH_XXH3, slice_of(address->text)));
    server->shared_id = outages_shared_id(address);
    server->references = 1;
    outages_init(&server->outages);
    fill_init(&server->fill);
    hints_init(&server->hints, budget, "server", server->address.text);
    pthread_mutex_init(&server->options_mutex, NULL);
    pthread_mutex_init(&server->release_mutex, NULL);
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
    fill_destroy(&server->fill);
    access_release(server->options.access);
    pthread_mutex_destroy(&server->options_mutex);
    pthread_mutex_destroy(&server->release_mutex);
    pthread_mutex_destroy(&server->outages.mutex);
    free(server);
}

struct endpoint server_endpoint(struct server *server)
{
    pthread_mutex_lock(&server->options_mutex);
    struct endpoint endpoint = server->options.endpoint;
    pthread_mutex_unlock(&server->options_mutex);
    return endpoint;
}

void server_set_endpoint(struct server *server, const struct endpoint *endpoint)
{
    pthread_mutex_lock(&server->options_mutex);
    server->options_version += !endpoint_equal(&server->options.endpoint, endpoint);
    server->options.endpoint = *endpoint;
    pthread_mutex_unlock(&server->options_mutex);
}

struct connect_options server_connect_options(struct server *server)
{
    pthread_mutex_lock(&server->options_mutex);
    struct connect_options options = server->options;
    access_retain(options.access);
    pthread_mutex_unlock(&server->options_mutex);
    return options;
}

void server_set_access(struct server *server, struct access *access, const char *name)
{
    struct connect_options *options = &server->options;
    pthread_mutex_lock(&server->options_mutex);
    struct access *old = options->access;
    server->options_version += access_fingerprint(old) != access_fingerprint(access) ||
                               (access != NULL && strcmp(options->name, name) != 0);
    options->access = access_retain(access);
    snprintf(options->name, sizeof options->name, "%s", name);
    pthread_mutex_unlock(&server->options_mutex);
    access_release(old);
}

/* A large pool has the same gaps on every server, so each is explained once for the process. */
static void log_release(const struct server *server, const struct release *release)
{
    static _Atomic feature_set explained;
    log_detail("server %s runs memcached %s and lacks: %s", server->address.text, release->version,
               release_lacks(release->features).text);
    feature_set news = ~release->features & ~atomic_fetch_or(&explained, ~release->features);
    for (size_t index = 0; index < FEATURE_COUNT; index++) {
        if ((news >> index & 1) && features[index].consequence != NULL)
            log_warning("server %s lacks %s, so %s; the same goes for any other that lacks it",
                        server->address.text, features[index].name, features[index].consequence);
    }
}

static void set_mark_locked(struct server *server, struct leftover_mark mark, bool is_owed)
{
    server->release.mark = mark.ring != 0 ? mark : (struct leftover_mark){0};
    server->mark_cas = server->release.mark.cas;
    server->owes_mark = is_owed;
}

static void outdate_mark_locked(struct server *server)
{
    if (server->mark_cas != 0)
        set_mark_locked(server, (struct leftover_mark){UINT64_MAX, server->release.mark.ring},
                        true);
}

static void note_mark_locked(struct server *server, struct leftover_mark mark)
{
    /* A mark that is gone may have been evicted while the leftovers were not. */
    if (mark.cas < server->mark_cas)
        outdate_mark_locked(server);
    else if (!server->owes_mark)
        set_mark_locked(server, mark, false);
}

static void set_release_locked(struct server *server, struct release release)
{
    bool is_other_version = strcmp(release.version, server->release.version) != 0;
    server->refuses_dumps &= !is_other_version;
    release.features &= server->refuses_dumps ? ~FEATURE_KEY_DUMP : ~0;
    if (is_other_version || release.features != server->features)
        log_release(server, &release);
    memcpy(server->release.version, release.version, sizeof release.version);
    server->features = server->release.features = release.features;
    server->is_sure_to_evict = server->release.is_sure_to_evict = release.is_sure_to_evict;
    note_mark_locked(server, release.mark);
}

void server_set_release(struct server *server, const struct release *release)
{
    pthread_mutex_lock(&server->release_mutex);
    set_release_locked(server, *release);
    pthread_mutex_unlock(&server->release_mutex);
}

struct release server_release_of(struct server *server)
{
    pthread_mutex_lock(&server->release_mutex);
    struct release release = server->release;
    pthread_mutex_unlock(&server->release_mutex);
    return release;
}

void server_note_dump(struct server *server, bool is_refused)
{
    pthread_mutex_lock(&server->release_mutex);
    struct release release = server->release;
    release.features |= FEATURE_KEY_DUMP;
    server->refuses_dumps = is_refused;
    if (server_is_known(server))
        set_release_locked(server, release);
    pthread_mutex_unlock(&server->release_mutex);
}

void server_note_mark(struct server *server, struct leftover_mark mark)
{
    pthread_mutex_lock(&server->release_mutex);
    note_mark_locked(server, mark);
    pthread_mutex_unlock(&server->release_mutex);
}

void server_set_mark(struct server *server, struct leftover_mark mark)
{
    pthread_mutex_lock(&server->release_mutex);
    set_mark_locked(server, mark, false);
    pthread_mutex_unlock(&server->release_mutex);
}

void server_outdate_mark(struct server *server)
{
    pthread_mutex_lock(&server->release_mutex);
    outdate_mark_locked(server);
    pthread_mutex_unlock(&server->release_mutex);
}

void server_note_flush(struct server *server)
{
    pthread_mutex_lock(&server->release_mutex);
    if (server->mark_cas != 0)
        set_mark_locked(server, (struct leftover_mark){0}, true);
    pthread_mutex_unlock(&server->release_mutex);
}

/* Behind another proxy, each key's CAS value is of another count. */
bool server_tells_age(const struct server *server, const struct pool_config *pool)
{
    return !server_is_known(server) ||
           (server_has(server, FEATURE_CAS | FEATURE_FLUSH) &&
            (pool->cas_tokens == CAS_TOKENS_UNIQUE || !server_has(server, FEATURE_EXPLICIT_CAS)));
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
