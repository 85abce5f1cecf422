#include "simulator/checks/observer.h"

#include "protocol/item.h"
#include "protocol/token.h"
#include "simulator/checks/bounded.h"
#include "simulator/checks/fresh.h"
#include "simulator/checks/harm.h"
#include "simulator/checks/once.h"
#include "simulator/checks/outages.h"
#include "simulator/checks/progress.h"
#include "simulator/checks/verdict.h"
#include "simulator/world/load.h"
#include "simulator/world/proxies.h"
#include "simulator/world/record.h"
#include "simulator/world/servers.h"

static bool is_read(struct slice verb)
{
    return slice_starts_with(verb, SLICE("get")) || slice_equal(verb, SLICE("mg"));
}

void observer_note_command(size_t server, size_t proxy, const struct memcached_command *command,
                           uint64_t due)
{
    struct key *key = key_find(command->key);
    if (slice_equal(command->verb, SLICE("flush_all")) && command->has_changed) {
        verdict_note_fault("%s flushes %s", proxy_name(proxy), server_name(server));
        outages_note_flush(server);
    }
    if (slice_starts_with(command->key, SLICE("mcring:own:fleet:gate:")))
        outages_note_hint();
    if (key == NULL)
        return;
    proxy_note_command(proxy);
    if (is_read(command->verb))
        outages_note_read(server, proxy, due);
    if (key->kind == KEY_PROBE)
        progress_note_probe(key, server, proxy);
    if (command->has_changed) {
        const struct operation *write =
            key_is_register(key) ? value_take_write((struct slice[]){command->value}) : NULL;
        key->copied_at = write != NULL && write->proxy != proxy ? time_now() : key->copied_at;
        key->stored_at = time_now();
        key->visited = set_with(key->visited, server);
        key_note_event(key, server, proxy, command->verb, command->value);
    }
    once_note_command(key, server, command);
}

void observer_note_overtaken(const struct memcached_command *command, bool was_reset)
{
    const struct key *key = key_find(command->key);
    const struct operation *write = key != NULL && key_is_register(key) && command->has_changed
                                        ? value_take_write((struct slice[]){command->value})
                                        : NULL;
    if (write != NULL && (plan_has(TOGGLE(FLEET)) || was_reset))
        operation_find(write->id)->came_late = true;
}

void observer_note_exchange(size_t server, size_t proxy, struct slice line, size_t length,
                            struct slice reply)
{
    struct slice verb = token_next(&line);
    struct slice key = token_next(&line);
    bool has_lifetime_first = slice_starts_with(verb, SLICE("gat"));
    if (slice_starts_with(reply, SLICE("SERVER_ERROR out of memory")) &&
        slice_starts_with(key, SLICE("mcring:own:fleet:")))
        outages_note_loss(server);
    if (slice_starts_with(reply, SLICE("SERVER_ERROR out of memory")) &&
        slice_equal(key, RECORD_KEY))
        progress_note_refused_record(server);
    /* That is how a full server under -M refuses an append. */
    if (plan_has(TOGGLE(NO_EVICTIONS)) &&
        slice_starts_with(key, SLICE("mcring:own:fleet:index:")) &&
        slice_equal(verb, SLICE("append")) && slice_equal(reply, SLICE("NOT_STORED\r\n")))
        outages_note_loss(server);
    if (slice_starts_with(reply, SLICE("SERVER_ERROR out of memory")) && item_is_key_lock(key))
        once_note_refused_lock(server);
    if (slice_starts_with(reply, SLICE("SERVER_ERROR out of memory")) &&
        slice_starts_with(key, SLICE("mcring:own:fleet:quarantine:")))
        harm_note_lost_description(server);
    /* A directory that was lost earlier could not be replaced in time. */
    if (slice_starts_with(key, SLICE("mcring:own:fleet:directory:")) &&
        slice_equal(reply,
                    slice_equal(verb, SLICE("add")) ? SLICE("STORED\r\n") : SLICE("END\r\n")) &&
        outages_loss_since(server, 0) &&
        outages_or_delays_since(set_of(server), time_ago(10 * SECOND)))
        outages_note_loss(server);
    bounded_count(proxy, key_find(has_lifetime_first ? token_next(&line) : key) == NULL,
                  length + reply.length);
}

static void note_loss(struct key *key, size_t server, size_t proxy, const char *how)
{
    key->lost_at = time_now();
    key->evicted_at = strcmp(how, "lost") != 0 ? time_now() : key->evicted_at;
    key_note_event(key, server, proxy, slice_of(how), SLICE(""));
}

void observer_note_removal(size_t server, size_t proxy, struct slice name, enum removal removal)
{
    struct key *key = key_find(name);
    if (key == NULL) {
        if (removal == REMOVAL_EVICTED && slice_starts_with(name, SLICE("mcring:")))
            outages_note_loss(server);
        if (removal == REMOVAL_EVICTED &&
            slice_starts_with(name, SLICE("mcring:own:fleet:quarantine:")))
            harm_note_lost_description(server);
        return;
    }
    if (removal != REMOVAL_EVICTED)
        harm_check_invalidation(key, server, proxy, removal);
    if (removal != REMOVAL_DELETED)
        note_loss(key, server, removal == REMOVAL_FLUSHED ? proxy : NO_PROXY,
                  removal == REMOVAL_FLUSHED ? "flushed" : "evicted");
}

static void note_item_of_dead(void *server, struct slice name, struct slice value, int64_t seconds)
{
    struct key *key = key_find(name);
    if (key != NULL)
        note_loss(key, *(size_t *)server, NO_PROXY, "lost");
}

void observer_note_death(size_t server)
{
    outages_note_loss(server);
    memcached_each(server_process(server), note_item_of_dead, &server);
}

void observer_note_request(struct operation *operation)
{
    operation_note_sending(operation);
    once_note_request(operation);
}

void observer_note_reply(struct operation *operation, struct slice value)
{
    verdict_count_operation();
    operation_note_reply(operation);
    operation->is_exempt = outages_split_since(operation->proxy, operation->start);
    fresh_check(operation, value);
    once_check(operation, value);
    harm_check_reply(operation);
    if (operation->kind >= OPERATION_SET && operation->key != NULL &&
        operation->key->kind == KEY_REGISTER)
        load_follow_up(operation->key);
}

void observer_note_lost_connection(struct operation *const *unanswered, size_t count)
{
    const struct operation *first = unanswered[0];
    /* A set that is cut short may have deleted the item on a former owner, and stored none. */
    ARRAY_EACH (each, unanswered, count) {
        if ((*each)->kind == OPERATION_SET || (*each)->kind == OPERATION_META_SET)
            (*each)->key->deleted_at = time_now();
    }
    if (!proxy_was_unwell_since(first->proxy, first->start))
        verdict_fail(CHECK_HARM, first->key, "%s lost its connection",
                     verdict_describe(first).text);
}
