#include "proxy/copying.h"

#include "proxy/delivery.h"
#include "proxy/turn_steps.h"

#define HITS (REPLY_BIT(REPLY_VALUE) | REPLY_BIT(REPLY_META_VALUE))
#define STORED (REPLY_BIT(REPLY_STORED) | REPLY_BIT(REPLY_META_DONE))

/* Reading */

static void ask_for_item(struct turn *turn, const struct holder *holder, step_handler *ended)
{
    turn_send(turn, holder->server, ended, NULL,
              step_fetching(turn->claim.worker, turn->claim.key, holder->server));
}

static bool is_hit(const struct reply *reply)
{
    return reply != NULL && reply_is(reply, HITS);
}

/* Whatever changes the lifetime of a leftover also moves it, so its CAS value need not match. */
static bool is_as_listed(const struct turn *turn, const struct holder *holder,
                         const struct item *item)
{
    const struct listed_item *listed = &turn->listed;
    return listed->server == holder->server && listed->exptime >= 0 &&
           (listed->cas == item->cas ||
            (holder->role == ROLE_LEFTOVER && !turn->claim.holders.is_degraded));
}

static struct item item_on(const struct turn *turn, const struct holder *holder,
                           const struct reply *hit)
{
    int64_t now = time(NULL);
    struct item item = item_from_reply(hit, now);
    if (!item.has_lifetime && turn->knows_exptime)
        item_set_lifetime(&item, turn->exptime, now);
    else if (!item.has_lifetime && is_as_listed(turn, holder, &item))
        item_set_lifetime(&item, turn->listed.exptime, now);
    return item;
}

void copying_note_reply(struct turn *turn, const struct message *message, const struct reply *reply)
{
    enum syntax syntax = verbs[message->verb].syntax;
    bool sets_lifetime = syntax == SYNTAX_STORAGE
                             ? !message_keeps_lifetime(message)
                             : syntax == SYNTAX_TOUCH ||
                                   (syntax == SYNTAX_RETRIEVAL && (message->traits & TRAIT_WRITES));
    if (sets_lifetime && reply_is(reply, STORED | REPLY_BIT(REPLY_TOUCHED) | HITS)) {
        turn->exptime = lifetime_capped(message->exptime,
                                        (struct lifetime_cap){message->lifetime_cap, time(NULL)});
        turn->knows_exptime = true;
    }
}

/* Storing */

static bool has_memory_for(const struct turn *turn, const struct item *item)
{
    return item->value.length <= SMALL_ALLOWANCE ||
           item->value.length * turn->claim.holders.pool->replicas <=
               worker_spare_memory(turn->claim.worker);
}

static bool can_copy(const struct turn *turn, const struct item *item, const struct holder *target)
{
    return item->has_lifetime && claim_is_exclusive(&turn->claim) &&
           item_fits(turn->claim.key, item, target->server->features);
}

/* The target's own number for the token that clients know; 0 to let it count. */
static uint64_t cas_for(const struct turn *turn, uint64_t cas, const struct server *source,
                        const struct server *target)
{
    if (cas != 0 && turn->claim.holders.pool->cas_tokens == CAS_TOKENS_UNIQUE)
        cas += source->cas_offset - target->cas_offset;
    /* A leftover mark takes a small number for the item's age. */
    return cas < CAS_COUNT_LIMIT && server_may_have_leftovers(target) ? 0 : cas;
}

static void send_item(struct turn *turn, const struct holder *source, const struct holder *target,
                      struct item item, bool replaces, step_handler *ended)
{
    struct command_storage storage;
    item.cas = cas_for(turn, item.cas, source->server, target->server);
    struct command command =
        item_storing(turn->claim.key, &item, replaces, target->server->features, &storage);
    turn_send_write(turn, target, ended, NULL,
                    step_command(turn->claim.worker, &command, item.value));
}

static void count_copy(struct turn *turn, const struct step *step, bool is_migration)
{
    struct worker *worker = turn->claim.worker;
    bool is_by_mover = turn->listed.server != NULL;
    worker_count(worker, is_by_mover    ? COUNTER_MOVED_IN_BACKGROUND
                         : is_migration ? COUNTER_MOVED_ON_DEMAND
                                        : COUNTER_REPLICAS_REPAIRED);
    if (is_by_mover || is_migration)
        counters_add(worker->counters, COUNTER_BYTES_MOVED, step->message.value_length - 2);
    turn->has_counted = true;
}

/* Fetching */

/* A command that the source would refuse still runs on the primary, where it finds no item. */
static void stay_at_source(struct turn *turn)
{
    turn->has_item = true;
    turn->has_fetched = false;
    if (!server_has(turn->source->server, turn->needs & ~FEATURE_WIDE_FLAGS))
        return;
    turn->home = turn->source;
    turn->keeps_home = true;
}

static void on_primary_filled(const struct step *step, const struct reply *reply)
{
    struct turn *turn = step->sender.context;
    if (reply != NULL && reply_is(reply, REPLY_ERRORS))
        stay_at_source(turn);
    else if (reply != NULL)
        count_copy(turn, step,
                   turn->source->role == ROLE_LEFTOVER ||
                       holder_is_newcomer(turn->claim.holders.primary, turn->claim.topology));
    turn_end_step(step, reply);
}

static void fill_primary(struct turn *turn, const struct item *item)
{
    const struct holder *primary = turn->claim.holders.primary;
    if (!claim_has_time(&turn->claim) || !has_memory_for(turn, item)) {
        turn->lost_primary = true;
    } else if (item->has_lifetime && !item->is_worth_copying) {
        return;
    } else if (can_copy(turn, item, primary)) {
        turn->has_item = turn->has_fetched = turn->knows_exptime = true;
        turn->exptime = item->exptime;
        send_item(turn, turn->source, primary, *item, false, on_primary_filled);
    } else {
        stay_at_source(turn);
    }
}

static void on_fetched(const struct step *step, const struct reply *reply)
{
    struct turn *turn = step->sender.context;
    step_give_back_win(turn->claim.worker, step, reply);
    if (is_hit(reply)) {
        struct item item = item_on(turn, turn->source, reply);
        fill_primary(turn, &item);
    }
    turn_end_step(step, reply);
}

void copying_fetch(struct turn *turn)
{
    ask_for_item(turn, turn->source, on_fetched);
}

/* Repeating commands where an item cannot be copied */

static uint64_t digest_of(const struct item *item)
{
    return hash_of(HASH_XXH3, item->value) + item->flags;
}

static void on_compared(const struct step *step, const struct reply *reply)
{
    struct turn *turn = step->sender.context;
    step_give_back_win(turn->claim.worker, step, reply);
    struct item item = is_hit(reply) ? item_from_reply(reply, time(NULL)) : (struct item){0};
    if (reply != NULL && reply->kind != REPLY_META_MISS &&
        (!is_hit(reply) || digest_of(&item) != turn->digest))
        turn_send_delete(turn, holders_get(&turn->claim.holders, step->server));
    turn_end_step(step, reply);
}

/* A secondary had the same item or none, so the same commands mostly lead to the same item. */
static void repeat_and_compare(struct turn *turn, const struct holder *holder)
{
    LIST_EACH (node, &turn->riders) {
        const struct rider *rider = rider_at(node);
        if (!turn->has_spread && rider->reply.length > 0 &&
            message_keeps_lifetime(rider->message) &&
            reply_is(&rider->reply, STORED | REPLY_BIT(REPLY_NUMBER)))
            turn_send(turn, holder->server, turn_end_step, NULL,
                      step_copy(turn->claim.worker, rider->message));
    }
    ask_for_item(turn, holder, on_compared);
}

/* Spreading */

static bool needs_copy(const struct turn *turn, const struct holder *holder)
{
    return turn_is_secondary(turn, holder) &&
           (turn->has_writers || !turn->has_fetched || holder != turn->source);
}

static void on_copied(const struct step *step, const struct reply *reply)
{
    struct turn *turn = step->sender.context;
    bool is_stored = reply != NULL && reply_is(reply, STORED);
    if (is_stored && step->server == turn->claim.holders.primary->server)
        turn->keeps_home = false;
    if (is_stored && !turn->has_writers && !turn->has_counted)
        count_copy(turn, step, false);
    turn_end_replication(step, reply);
}

static void spread(struct turn *turn, const struct reply *reply)
{
    struct item item = is_hit(reply) ? item_on(turn, turn->home, reply) : (struct item){0};
    /* A copy that outlived its original would be fetched back, and so never expire. */
    item_shorten(&item);
    bool is_wanted = item.is_worth_copying && has_memory_for(turn, &item);
    bool repeats = is_hit(reply) && !item.has_lifetime && claim_is_exclusive(&turn->claim);
    /* The item may have been touched since the dump, and each replica has its copy if so. */
    bool replaces =
        reply == NULL || reply->kind != REPLY_VALUE || turn->knows_exptime || turn->has_writers;
    turn->digest = repeats ? digest_of(&item) : 0;
    HOLDERS_EACH (holder, &turn->claim.holders) {
        if (!needs_copy(turn, holder))
            continue;
        if (is_wanted && can_copy(turn, &item, holder))
            send_item(turn, turn->home, holder, item, replaces, on_copied);
        else if (repeats)
            repeat_and_compare(turn, holder);
        else if (turn->has_writers)
            turn_send_delete(turn, holder);
    }
    turn->has_spread = true;
}

static void on_read_back(const struct step *step, const struct reply *reply)
{
    struct turn *turn = step->sender.context;
    step_give_back_win(turn->claim.worker, step, reply);
    turn->lost_primary |= !claim_has_time(&turn->claim);
    if (!step->is_lost && !turn->lost_primary) {
        if (turn->must_spread)
            spread(turn, reply);
        turn->is_committed = true;
    }
    turn_end_step(step, reply);
}

void copying_read_back(struct turn *turn)
{
    HOLDERS_EACH (holder, &turn->claim.holders) {
        if (needs_copy(turn, holder)) {
            ask_for_item(turn, turn->home, on_read_back);
            return;
        }
    }
}
