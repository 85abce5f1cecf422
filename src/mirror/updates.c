#include "mirror/updates.h"

#include <inttypes.h>
#include <stdio.h>
#include <time.h>

/* A key that other proxies keep writing is deleted instead of being copied again and again. */
#define MOST_CORRECTIONS 2

struct update {
    struct table_entry entry;
    struct link *link;
    struct list
        recheck_node; /* It is in the link's `rechecks` until `recheck_at`, in milliseconds. */
    uint64_t recheck_at;
    struct own_request *next; /* The store or delete that the mirror gets next, or NULL. */
    uint64_t digest;          /* That of the latest item for the mirror, or 0 if there is none. */
    pool_scope scope;
    int32_t exptime;
    bool owes_touch; /* It follows `next`, and has `exptime`. */
    bool owes_check; /* It comes last. */
    bool is_busy;    /* It has a request under way. */
    uint8_t corrections;
    char key[];
};

static void advance(struct update *update);

static struct thread_context *thread_of(const struct update *update)
{
    return update->link->router->thread;
}

static uint64_t digest_of(const struct item *item)
{
    return (hash_of(HASH_XXH3, item->value) + hash_mix((uint32_t)item->flags)) | 1;
}

static struct own_request *request_for(const struct update *update, pool_scope scope,
                                       const struct command *command, struct slice value)
{
    return link_admit(update->link,
                      own_request_create(update->link->router, scope, command, value));
}

/* Planning */

static void drop_next(struct update *update)
{
    if (update->next != NULL)
        link_release(update->link, update->next);
    own_request_free(update->next);
    update->next = NULL;
}

static void plan_delete(struct update *update)
{
    struct command_storage storage;
    struct command command = item_deleting(update->entry.key, &storage);
    drop_next(update);
    update->next = request_for(update, update->link->mirror, &command, SLICE(""));
    update->digest = 0;
}

/* The command is a classic one if the key allows, since the mirror may run an older release. */
static void plan_store(struct update *update, const struct item *item)
{
    drop_next(update);
    if (!link_has_room(update->link, item->value.length)) {
        link_count_drop(update->link);
        plan_delete(update);
        return;
    }
    struct command_storage storage;
    struct command command =
        item_storing(update->entry.key, item, (struct replacement){true}, 0, &storage);
    update->next = request_for(update, update->link->mirror, &command, item->value);
    update->digest = digest_of(item);
    update->owes_check = true;
}

static void plan(struct update *update, const struct effect *effect)
{
    update->corrections = 0;
    if (effect->kind == EFFECT_TOUCHED) {
        update->owes_touch = true;
        update->exptime = effect->item.exptime;
    } else if (effect->kind == EFFECT_CHANGED) {
        update->owes_check = true;
    } else {
        update->owes_touch = update->owes_check = false;
        if (effect->kind == EFFECT_STORED)
            plan_store(update, &effect->item);
        else
            plan_delete(update);
    }
}

/* Answers */

/*
 * A write that finds no server leaves no hint for a stand-in, which may have an earlier copy. With
 * replicas, another proxy could copy the old value about before each had had its hint.
 */
static bool has_left_hint(const struct update *update, enum outcome outcome)
{
    struct holders holders;
    holders_find(&holders, thread_of(update)->topology, update->link->mirror, update->entry.key);
    return outcome == OUTCOME_NO_SERVER && holders.primary == NULL && holders.count == 1;
}

static void take_failure(struct update *update, const struct message *message, enum outcome outcome,
                         const struct reply *reply)
{
    if (update->next != NULL)
        return;
    update->owes_touch = update->owes_check = false;
    if (!message_deletes(message) &&
        (outcome == OUTCOME_ANSWERED || !message_invalidates(message))) {
        plan_delete(update);
    } else if (link_has_pool(update->link) && !has_left_hint(update, outcome) &&
               (reply == NULL || reply->kind == REPLY_SERVER_ERROR)) {
        link_add_hint(update->link, update->entry.key);
        update->link->is_failing = true;
    }
}

static void on_written(struct own_request *request, enum outcome outcome, const struct reply *reply)
{
    struct update *update = request->context;
    struct link *link = update->link;
    const struct message *message = &request->request.message;
    link_release(link, request);
    link_count(link, SIDE_MIRROR, message, outcome, reply,
               thread_of(update)->loop.now - request->sent_at);
    if (outcome_is_failure(outcome, reply))
        take_failure(update, message, outcome, reply);
    else
        link->is_failing = false;
    advance(update);
    /* Deletes that fail at once would otherwise go through all the hints in one pass of the loop.
     */
    if (outcome == OUTCOME_ANSWERED)
        updates_follow_hints(link);
}

/* After a reload the mirror may have become the source, and would only be compared with itself. */
static bool has_source(const struct update *update)
{
    return topology_pool_of(thread_of(update)->topology, update->scope, update->entry.key)->scope !=
           update->link->mirror;
}

/* In a fleet, a read may lag for a moment as an outage begins. Its value must not outlast that. */
static void plan_recheck(struct update *update)
{
    if (topology_pool_of(thread_of(update)->topology, update->scope, update->entry.key)->fleet ==
        NULL)
        return;
    update->recheck_at = clock_milliseconds() + FLEET_NOTICE_MS;
    list_remove(&update->recheck_node);
    list_append(&update->link->rechecks, &update->recheck_node);
}

static void compare(struct update *update, const struct reply *reply)
{
    if (!reply_is_hit(reply) || !has_source(update)) {
        plan_delete(update);
        return;
    }
    struct item item = item_from_reply(reply, time(NULL));
    if (digest_of(&item) == update->digest && (item.is_worth_copying || !item.has_lifetime))
        return;
    item_shorten(&item);
    item.cas = 0;
    if (item.is_worth_copying && update->corrections++ < MOST_CORRECTIONS) {
        plan_store(update, &item);
        plan_recheck(update);
    } else {
        plan_delete(update);
    }
}

static void on_checked(struct own_request *request, enum outcome outcome, const struct reply *reply)
{
    struct update *update = request->context;
    struct link *link = update->link;
    link_release(link, request);
    if (request->request.message.verb == VERB_META_GET && request->request.message.server != NULL)
        backends_give_back_win(link->router->backends, &request->request.message, reply);
    if (update->next == NULL)
        compare(update, reply);
    advance(update);
}

/* Sending */

static void send_touch(struct update *update)
{
    struct command_storage storage;
    char flags[16];
    bool is_classic = token_can_hold(update->entry.key);
    snprintf(flags, sizeof flags, "T%" PRId32, update->exptime);
    struct command command = item_command(is_classic ? VERB_TOUCH : VERB_META_GET,
                                          update->entry.key, is_classic ? "" : flags, &storage);
    command.traits = verbs[VERB_TOUCH].traits;
    command.exptime = update->exptime;
    update->owes_touch = false;
    link_send(update->link, request_for(update, update->link->mirror, &command, SLICE("")),
              on_written, update);
}

static void send_check(struct update *update)
{
    struct holders holders;
    struct command_storage storage;
    holders_find(&holders, thread_of(update)->topology, update->scope, update->entry.key);
    feature_set source = holders.primary != NULL ? holders.primary->server->features : 0;
    struct command command = item_fetching(update->entry.key, source, &storage);
    update->owes_check = false;
    link_send(update->link, request_for(update, update->scope, &command, SLICE("")), on_checked,
              update);
}

static void advance(struct update *update)
{
    struct own_request *next = update->next;
    update->next = NULL;
    update->is_busy = next != NULL || update->owes_touch || update->owes_check;
    if (next != NULL) {
        link_send(update->link, next, on_written, update);
    } else if (update->owes_touch) {
        send_touch(update);
    } else if (update->owes_check) {
        send_check(update);
    } else if (!list_is_linked(&update->recheck_node)) {
        table_remove(&update->link->keys, &update->entry);
        update->link->bytes -= sizeof *update + update->entry.key.length;
        blocks_give(&thread_of(update)->loop.blocks, update,
                    sizeof *update + update->entry.key.length);
    }
}

static struct update *create(struct link *link, struct slice key, uint64_t hash)
{
    struct update *update =
        blocks_take(&link->router->thread->loop.blocks, sizeof *update + key.length);
    *update = (struct update){{NULL, {update->key, key.length}, hash}, link};
    slice_put(update->key, key);
    table_add(&link->keys, &update->entry);
    link->bytes += sizeof *update + key.length;
    return update;
}

void updates_apply(struct link *link, pool_scope scope, struct slice key,
                   const struct effect *effect)
{
    uint64_t hash = cluster_hash(link->router->thread->cluster, key);
    struct table_entry *entry = table_find(&link->keys, key, hash);
    if (entry == NULL && !link_has_room(link, 0)) {
        link_count_drop(link);
        link_add_hint(link, key);
        return;
    }
    struct update *update =
        entry != NULL ? CONTAINER_OF(entry, struct update, entry) : create(link, key, hash);
    update->scope = scope;
    plan(update, effect);
    if (!update->is_busy)
        advance(update);
}

void updates_recheck(struct link *link)
{
    bool is_stopping = link->router->thread->loop.stopping;
    LIST_EACH (node, &link->rechecks) {
        struct update *update = CONTAINER_OF(node, struct update, recheck_node);
        if (!is_stopping &&
            (clock_milliseconds() < update->recheck_at || link->requests >= LINK_MOST_REQUESTS))
            return;
        list_remove(node);
        update->corrections = 0;
        update->owes_check |= update->digest != 0 && !is_stopping;
        if (!update->is_busy)
            advance(update);
    }
}

void updates_follow_hints(struct link *link)
{
    for (struct slice key; link_take_hint(link, &key);)
        updates_apply(link, link->source, key, &(struct effect){EFFECT_DELETED});
}
