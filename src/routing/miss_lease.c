#include "routing/miss_lease.h"

#include "backend/own_commands.h"
#include "base/decimal.h"
#include "protocol/fleet_items.h"

/* memcached may end a lifetime a second early, and a waiter must have time to prolong the lease. */
#define SPARE_SECONDS 3
#define UNFILLED_SECONDS 60
#define LARGEST_CLOCK_ERROR_MS SECOND_MS

#define LEASE_NAME(key) FLEET_KEY("miss", hash_of(HASH_XXH3, key))

static struct blocks *blocks_of(struct miss_key key)
{
    return &key.backends->thread->loop.blocks;
}

static struct server *find_primary(struct miss_key key, struct holders *holders)
{
    backends_find_holders(key.backends, holders, key.backends->thread->topology, key.scope, key.key,
                          false);
    return holders->primary != NULL ? holders->primary->server : NULL;
}

static void settle(struct lease_look *look, bool has_failed)
{
    look->has_failed |= has_failed;
    if (--look->unanswered == 0)
        look->done(look);
}

static void on_claimed(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct lease_look *look = message->context;
    look->has_won = reply != NULL && reply->kind == REPLY_STORED;
    settle(look, outcome_is_failure(outcome, reply));
}

static void on_lease_read(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct lease_look *look = message->context;
    struct slice value = reply_value_if_hit(reply);
    uint64_t began, now = clock_unix_milliseconds();
    bool is_valid = decimal_parse(token_next(&value), &began) &&
                    decimal_parse(token_next(&value), &look->holder);
    if (is_valid)
        look->age = began <= now                            ? now - began
                    : began - now <= LARGEST_CLOCK_ERROR_MS ? 0
                                                            : UINT64_MAX;
    settle(look, outcome_is_failure(outcome, reply) || (reply != NULL && !is_valid));
}

static void on_inspected(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct lease_look *look = message->context;
    look->has_item = own_found_item(reply);
    look->item_cas = look->has_item ? cas_in_reply(reply) : 0;
    settle(look, outcome_is_failure(outcome, reply));
}

static struct message *claim(struct miss_key key, uint64_t claimant)
{
    char value[2 * DECIMAL_MAX_DIGITS + 3];
    char *end =
        decimal_put(slice_put(decimal_put(value, clock_unix_milliseconds()), SLICE(" ")), claimant);
    uint64_t wait = topology_pool_of(key.backends->thread->topology, key.scope, key.key)->miss_wait;
    return own_store(blocks_of(key), VERB_ADD, LEASE_NAME(key.key),
                     (int32_t)(wait / SECOND_MS + SPARE_SECONDS), 0,
                     slice_between(value, slice_put(end, SLICE("\r\n"))));
}

/* The key is looked at after the claim, since a value may have come between the miss and the claim.
 */
void lease_look_send(struct lease_look *look, struct miss_key key, uint64_t claimant)
{
    struct holders holders;
    struct server *server = find_primary(key, &holders);
    *look = (struct lease_look){look->done, .unanswered = 1};
    if (server != NULL) {
        look->expects_outage =
            holders.pool->fleet != NULL && !holders_have_live_replica(&holders) &&
            outages_facts(&holders.list[0].server->outages, holders.pool->fleet_id).newest == 0;
        look->unanswered += 2 + (claimant != 0);
        if (claimant != 0)
            backends_send(key.backends, server, claim(key, claimant), on_claimed, look);
        backends_send(key.backends, server,
                      own_classic(blocks_of(key), VERB_GET, LEASE_NAME(key.key), 0, 0),
                      on_lease_read, look);
        backends_send(key.backends, server, own_inspect(blocks_of(key), key.key, server),
                      on_inspected, look);
    }
    settle(look, server == NULL);
}

static void send_to_lease(struct miss_key key, enum verb verb, int32_t exptime)
{
    struct holders holders;
    struct server *server = find_primary(key, &holders);
    if (server != NULL)
        backends_send(key.backends, server,
                      own_classic(blocks_of(key), verb, LEASE_NAME(key.key), exptime, 0), NULL,
                      NULL);
}

void miss_lease_delete(struct miss_key key)
{
    send_to_lease(key, VERB_DELETE, 0);
}

void miss_lease_prolong(struct miss_key key)
{
    send_to_lease(key, VERB_TOUCH, UNFILLED_SECONDS);
}
