#include "client/dispatch.h"

#include <stdio.h>

#include "client/listing.h"
#include "client/offer.h"
#include "client/replies.h"
#include "client/stats.h"
#include "protocol/fleet_items.h"
#include "routing/router.h"

/*
 * A client's window. The size of a value is unknown until it arrives, and a shared connection is
 * never paused, so these bound what one client can make the proxy hold. A plain read can be dropped
 * and asked again, unless a write has followed it; every other fetch must be kept.
 */
#define MOST_QUEUED 1024
#define MOST_FETCHES 256
#define MOST_KEPT_FETCHES 40
/* Other clients wait behind these values, on the connections that they share. */
#define MOST_EXPECTED_BYTES MIB

bool dispatch_has_room(const struct client *client, uint8_t traits)
{
    size_t budget = replies_budget(client);
    if (client->dropped_values > 0 || client->queued >= MOST_QUEUED ||
        client->pipeline.updates >= MOST_KEPT_FETCHES ||
        client->held + buffer_length(&client->stream.output) >= budget)
        return false;
    uint32_t fetches = client->queued_fetches;
    if ((traits & TRAIT_FETCHES) &&
        fetches * client->typical_value >= MIN(budget, MOST_EXPECTED_BYTES))
        return false;
    bool keeps =
        (traits & (TRAIT_WRITES | TRAIT_FETCHES)) && !(traits & (TRAIT_PURE | TRAIT_PLAIN_META));
    return fetches < (keeps ? MOST_KEPT_FETCHES : MOST_FETCHES);
}

bool dispatch_find_route(struct client *client, struct slice key, uint8_t traits,
                         struct route *route)
{
    /* What follows a flush_all could otherwise wait for its end, and put that off. */
    return !client->is_flushing &&
           router_route(&client->pipeline, client->in_flight > 0, key, traits, route);
}

struct framer_limits dispatch_limits(const struct client *client)
{
    const struct proxy_config *settings = client->thread->settings;
    size_t spare = thread_spare_memory(client->thread);
    /* The memory for what the client has already sent is counted as used. */
    return (struct framer_limits){settings->max_line_length, settings->max_value_size,
                                  spare > 0 ? spare + client->stream.input.capacity
                                            : MEMORY_ALLOWANCE};
}

bool dispatch_keyed(struct client *client, const struct command *command, struct slice value,
                    const char *refusal)
{
    struct route route;
    char storage[KEY_MAX_LENGTH];
    struct slice key = command_raw_key(command, storage);
    if (fleet_owns_key(key)) {
        replies_refuse(client, command, ERROR_FLEET_KEY);
        return true;
    }
    if (!dispatch_find_route(client, key, command->traits, &route))
        return false;
    if (command->has_value)
        counters_increment(client->traffic, COUNTER_STORES);
    struct reply_slot *slot = replies_add_slot(client, command, value);
    slot->refusal = refusal;
    router_send(&slot->request, &route);
    return true;
}

static bool take_refused(struct client *client, const struct frame *frame)
{
    const struct command *command = &frame->command;
    if (frame->evicts) {
        char raw[KEY_MAX_LENGTH];
        struct command_storage storage;
        struct command deletion = item_deleting(command_raw_key(command, raw), &storage);
        deletion.noreply = command->noreply;
        return dispatch_keyed(client, &deletion, SLICE(""), command->error);
    }
    replies_refuse(client, command, command->error);
    return true;
}

static void flush_servers(struct client *client, const struct command *command)
{
    const struct topology *topology = client->thread->topology;
    size_t left = 0, live = 0;
    ARRAY_EACH (entry, topology->servers, topology->server_count) {
        bool is_meant = topology_server_is_in_scope(entry, client->scope->id);
        left += is_meant;
        live += is_meant && entry->is_current && server_state_takes_requests(entry->server->state);
    }
    if (left == 0)
        replies_refuse(client, command, ERROR_NO_SERVER);
    for (const struct topology_server *entry = topology->servers; left > 0; entry++) {
        if (!topology_server_is_in_scope(entry, client->scope->id))
            continue;
        struct reply_slot *slot = replies_add_slot(client, command, SLICE(""));
        slot->in_group = true;
        slot->ends_group = --left == 0;
        slot->refusal = live == 0 ? ERROR_NO_SERVER : NULL;
        router_flush(&slot->request, entry->server);
        /* A request that is answered at once ends the flushing. */
        replies_set_flushing(client, left > 0 || client->in_flight > 0);
    }
}

/* Until a fleet's record has been read, it is unknown which servers there are. */
static bool awaits_record(const struct client *client)
{
    const struct topology *topology = client->thread->topology;
    ARRAY_EACH (entry, topology->servers, topology->server_count) {
        if (entry->pool->fleet != NULL && topology_server_is_in_scope(entry, client->scope->id) &&
            clock_milliseconds() >= cluster_valid_until(client->thread->cluster, entry->server))
            return true;
    }
    return false;
}

static bool take_flush(struct client *client, const struct command *command)
{
    struct thread_context *thread = client->thread;
    if (!thread->settings->flush_all) {
        replies_refuse(client, command, ERROR_FLUSH_FORBIDDEN);
        return true;
    }
    /* An earlier write that is retried could otherwise land after the flush. */
    if (client->in_flight > 0)
        return false;
    replies_set_flushing(client, true);
    if (thread->cluster->clients_key_locks > 0 || awaits_record(client)) {
        loop_defer_patiently(&thread->loop, &client->service);
        return false;
    }
    counters_increment(client->traffic, COUNTER_FLUSHES);
    int64_t now = time(NULL);
    int64_t delay = lifetime_remaining(command->exptime, now);
    thread->cluster->flush_due = delay > 0 ? now + delay : 0;
    backends_observe_all(client->pipeline.router->backends);
    mirrors_flush(client->owner->mirrors, client->scope->id, command->exptime);
    flush_servers(client, command);
    return true;
}

static bool wait_briefly(struct client *client)
{
    loop_defer_briefly(&client->thread->loop, &client->service);
    return false;
}

static bool take_stats(struct client *client, const struct command *command)
{
    /* It waits, so that the figures include this client's earlier commands. */
    if (client->in_flight > 0)
        return false;
    if (!stats_are_ready(client, command->arguments))
        return wait_briefly(client);
    struct buffer text = {0};
    stats_write(client, command->arguments, &text);
    replies_say(client, command, buffer_contents(&text));
    buffer_clear(&text, &client->thread->loop.blocks);
    return true;
}

static bool take_version(struct client *client, const struct command *command)
{
    if (!offer_is_known(client))
        return wait_briefly(client);
    char line[sizeof(struct release_text) + 16];
    snprintf(line, sizeof line, "VERSION %s\r\n", offer_version(client).text);
    replies_say(client, command, slice_of(line));
    return true;
}

bool dispatch_frame(struct client *client, const struct frame *frame)
{
    const struct command *command = &frame->command;
    if (!dispatch_has_room(client, command->traits))
        return false;
    if (command->error != NULL)
        return take_refused(client, frame);
    switch (command->verb) {
    case VERB_FLUSH_ALL:
        return take_flush(client, command);
    case VERB_STATS:
    case VERB_LRU_CRAWLER:
        return client->binary.tag.part == PART_NONE && listing_is_asked_for(command)
                   ? listing_take(client, command)
                   : take_stats(client, command);
    case VERB_META_NOOP:
        replies_say(client, command, SLICE("MN\r\n"));
        return true;
    case VERB_VERSION:
        return take_version(client, command);
    case VERB_VERBOSITY:
        replies_say(client, command, SLICE("OK\r\n"));
        return true;
    case VERB_QUIT:
        return true;
    default:
        return dispatch_keyed(client, command, frame->value, NULL);
    }
}
