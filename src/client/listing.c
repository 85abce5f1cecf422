#include "client/listing.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/decimal.h"
#include "base/threads.h"
#include "client/listing_pass.h"
#include "client/replies.h"

#define MOST_LISTINGS 4
#define MOST_OUTPUT (128 * KIB)
#define SLAB_CLASSES 64
#define STUCK_MS (30 * SECOND_MS)

struct listing {
    struct listing_pass pass;
    struct topology *topology; /* One reference. */
    const struct topology_server **servers;
    size_t server_count;
    size_t servers_done;
    uint64_t lines_left;
    pthread_t thread;
    bool has_thread;
    uint64_t moved_at; /* When a pass was last running or the client reading, in milliseconds. */
    uint64_t bytes_written;
};

/* What is asked for */

struct wish {
    enum listing_format format;
    uint64_t most_lines;
    const char *reply; /* If it is set, this is the whole reply. */
};

bool listing_is_asked_for(const struct command *command)
{
    struct slice rest = command->arguments;
    return command->verb == VERB_LRU_CRAWLER ||
           (command->verb == VERB_STATS && slice_equal(token_next(&rest), SLICE("cachedump")));
}

/* Every key is shown in slab class 1. */
static struct wish read_cachedump(struct slice rest, bool is_allowed)
{
    uint64_t class, limit;
    if (!is_allowed)
        return (struct wish){.reply = "CLIENT_ERROR stats cachedump not allowed\r\n"};
    if (!token_unsigned(token_next(&rest), &class) || !token_unsigned(token_next(&rest), &limit))
        return (struct wish){.reply = "CLIENT_ERROR bad command line\r\n"};
    return (struct wish){LISTING_CACHEDUMP, limit > 0 ? limit : UINT64_MAX,
                         class >= SLAB_CLASSES ? "CLIENT_ERROR Illegal slab id\r\n"
                         : class != 1          ? "END\r\n"
                                               : NULL};
}

static struct wish read_metadump(struct slice rest, bool is_allowed)
{
    struct slice classes = token_next(&rest);
    struct wish wish = {LISTING_METADUMP, UINT64_MAX};
    if (!is_allowed)
        wish.reply = "ERROR metadump not allowed\r\n";
    if (!is_allowed || slice_equal(classes, SLICE("all")) || slice_equal(classes, SLICE("hash")))
        return wish;
    wish.reply = "END\r\n";
    for (bool has_more = true; has_more; classes = slice_after(classes, has_more)) {
        uint64_t class;
        if (!decimal_take(&classes, &class) || class == 0 || class >= SLAB_CLASSES ||
            (classes.length > 0 && classes.data[0] != ','))
            return (struct wish){LISTING_METADUMP, .reply = "BADCLASS invalid class id\r\n"};
        wish.reply = class == 1 ? NULL : wish.reply;
        has_more = classes.length > 0;
    }
    return wish;
}

static struct wish read_wish(const struct client *client, const struct command *command)
{
    struct slice rest = command->arguments, word = token_next(&rest);
    bool is_allowed = client->thread->settings->key_listing;
    return command->verb == VERB_STATS            ? read_cachedump(rest, is_allowed)
           : slice_equal(word, SLICE("metadump")) ? read_metadump(rest, is_allowed)
                                                  : (struct wish){.reply = ERROR_UNKNOWN};
}

/* Whether it can be complete */

static bool is_readable(const struct pool_config *pool, struct server *server)
{
    return server->state == SERVER_UP &&
           (pool->fleet == NULL || !outages_facts(&server->outages, pool->fleet_id).is_behind);
}

static bool can_list_pool(const struct topology *topology, size_t index, struct problem *problem)
{
    const struct pool_config *pool = &topology->current.config->pools[index];
    size_t out = 0;
    ARRAY_EACH (member, topology->current.members[index], pool->servers.count) {
        struct server *server = topology->servers[*member].server;
        if (!is_readable(pool, server) && ++out >= MIN(pool->replicas, pool->servers.count))
            return problem_set(problem, "server %s is out of service", server->address.text);
    }
    return pool->servers.count > 0 || problem_set(problem, "pool %s has no server", pool->name);
}

/* Sets `has_copies` if a key may be on several servers. */
static bool can_list(const struct client *client, bool *has_copies, struct problem *problem)
{
    const struct topology *topology = client->thread->topology;
    const struct config *config = topology->current.config;
    if (topology->others.former_count > 0)
        return problem_set(problem, "they are being moved to other servers");
    for (size_t index = 0; index < config->pool_count; index++) {
        if (!config_pool_is_in_scope(config, &config->pools[index], client->scope->id))
            continue;
        if (!can_list_pool(topology, index, problem))
            return false;
        *has_copies |= config->pools[index].replicas > 1;
    }
    return true;
}

/* Running */

static void join(struct listing *listing)
{
    if (listing->has_thread)
        pthread_join(listing->thread, NULL);
    listing->has_thread = false;
}

bool listing_end(struct client *client)
{
    struct listing *listing = client->listing;
    if (listing == NULL)
        return true;
    listing->pass.is_cancelled = true;
    listing->pass.is_aborted = client->thread->loop.stopping;
    if (listing->has_thread && !listing->pass.is_done && !listing->pass.is_aborted) {
        loop_defer_patiently(&client->thread->loop, &client->service);
        return false;
    }
    join(listing);
    listing_pass_clear(&listing->pass);
    topology_release(listing->topology);
    free(listing->servers);
    free(listing);
    client->listing = NULL;
    client->thread->cluster->listings--;
    return true;
}

static bool start_pass(struct listing *listing, struct problem *problem)
{
    listing->pass.servers = listing->servers + listing->servers_done;
    listing->has_thread = threads_start(&listing->thread, listing_pass_run, &listing->pass) == 0;
    return listing->has_thread || problem_set(problem, "no thread can be started");
}

static bool begin(struct client *client, struct wish wish, struct problem *problem)
{
    struct thread_context *thread = client->thread;
    bool has_copies = false;
    if (!can_list(client, &has_copies, problem))
        return false;
    struct listing *listing = client->listing = memory_zeroed(1, sizeof *listing);
    struct topology *topology = listing->topology = topology_retain(thread->topology);
    if (thread->cluster->listings++ >= MOST_LISTINGS)
        return problem_set(problem, "%d other listings are under way", MOST_LISTINGS);
    listing->servers = memory_zeroed(topology->server_count, sizeof(struct topology_server *));
    ARRAY_EACH (entry, topology->servers, topology->server_count) {
        if (entry->is_current && topology_server_is_in_scope(entry, client->scope->id) &&
            (entry->server->state == SERVER_UP || !has_copies))
            listing->servers[listing->server_count++] = entry;
    }
    listing->lines_left = wish.most_lines;
    listing->pass = (struct listing_pass){topology,
                                          client->scope->id,
                                          wish.format,
                                          thread->cluster->seed,
                                          .server_count = has_copies ? listing->server_count : 1,
                                          .width = LISTED_HASHES};
    return start_pass(listing, problem);
}

enum progress_of_listing {
    LISTING_WAITS,
    LISTING_IS_COMPLETE,
    LISTING_HAS_FAILED,
};

/* The next server is likely to need ranges as narrow as the last. */
static enum progress_of_listing move_on(struct listing *listing, struct problem *problem)
{
    struct listing_pass *pass = &listing->pass;
    listing_pass_clear(pass);
    pass->start += pass->width;
    if (pass->start >= LISTED_HASHES) {
        pass->start = 0;
        listing->servers_done += pass->server_count;
    }
    if (listing->lines_left == 0 || listing->servers_done == listing->server_count)
        return LISTING_IS_COMPLETE;
    return start_pass(listing, problem) ? LISTING_WAITS : LISTING_HAS_FAILED;
}

static enum progress_of_listing advance(struct client *client, struct problem *problem)
{
    struct listing *listing = client->listing;
    if (!listing->pass.is_done)
        return LISTING_WAITS;
    join(listing);
    *problem = listing->pass.problem;
    bool has_copies = false;
    if (listing->pass.has_failed || !can_list(client, &has_copies, problem) ||
        (client->thread->topology->ring_version != listing->topology->ring_version &&
         !problem_set(problem, "the ring has changed")))
        return LISTING_HAS_FAILED;
    for (; buffer_length(&client->stream.output) < MOST_OUTPUT; listing->lines_left--) {
        struct slice line = listing->lines_left > 0 ? listing_pass_next(&listing->pass) : SLICE("");
        if (line.length == 0)
            return move_on(listing, problem);
        stream_queue(&client->stream, line);
    }
    return LISTING_WAITS;
}

/* Tools read a metadump until END or the end of the connection, and would hang after an error. */
static void conclude(struct client *client, const struct command *command, struct wish wish,
                     const char *reply)
{
    listing_end(client);
    client->is_dismissed = wish.format == LISTING_METADUMP && strcmp(reply, "END\r\n") != 0;
    replies_say(client, command, slice_of(reply));
}

bool listing_take(struct client *client, const struct command *command)
{
    struct problem problem;
    struct wish wish = read_wish(client, command);
    /* Its lines go straight to the output, so every earlier reply must have left. */
    if (client->pipeline.first != NULL)
        return false;
    if (client->listing == NULL && wish.reply != NULL) {
        conclude(client, command, wish, wish.reply);
        return true;
    }
    enum progress_of_listing progress = client->listing != NULL         ? advance(client, &problem)
                                        : begin(client, wish, &problem) ? LISTING_WAITS
                                                                        : LISTING_HAS_FAILED;
    if (progress == LISTING_WAITS) {
        if (client->listing->has_thread)
            loop_defer_patiently(&client->thread->loop, &client->service);
        return false;
    }
    char error[sizeof problem.text + 64];
    if (progress == LISTING_HAS_FAILED)
        snprintf(error, sizeof error, "SERVER_ERROR cannot list every key: %s\r\n", problem.text);
    conclude(client, command, wish, progress == LISTING_HAS_FAILED ? error : "END\r\n");
    return true;
}

bool listing_is_stuck(struct client *client)
{
    struct listing *listing = client->listing;
    if (listing == NULL)
        return false;
    uint64_t now = clock_milliseconds();
    if (listing->moved_at == 0 || !client->stream.congested ||
        listing->bytes_written != client->stream.bytes_written)
        listing->moved_at = now;
    listing->bytes_written = client->stream.bytes_written;
    return now - listing->moved_at >= STUCK_MS;
}
