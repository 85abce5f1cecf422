#include "simulator/checks/fresh.h"

#include "simulator/checks/outages.h"
#include "simulator/checks/verdict.h"
#include "simulator/kernel/time.h"
#include "simulator/world/servers.h"

/* Returns how many times the value names that write. */
static size_t count_in(struct slice value, const struct operation *write)
{
    size_t count = 0;
    for (const struct operation *part; (part = value_take_write(&value)) != NULL;)
        count += part == write;
    return count;
}

static bool is_excused(const struct operation *source, const struct operation *write,
                       const struct operation *read)
{
    uint64_t allowed = write->process != read->process ? plan.hot_cache_ttl * 101 / 100 : 0;
    if (plan_has(TOGGLE(FLEET)) &&
        (write->process != read->process || write->process != source->process) &&
        outages_since(key_servers(read->key), write->start))
        allowed += FRESH_LONGEST_LAG;
    return allowed > 0 && read->start <= write->end + allowed;
}

/* Returns the first write that the read should have seen, or NULL. */
static const struct operation *find_missed_write(const struct operation *read,
                                                 const struct operation *source, struct slice value)
{
    const struct key *key = read->key;
    const struct operation *missed = NULL;
    for (size_t index = key->write_count; index > 0 && key->writes[index - 1]->end >= source->end;
         index--) {
        const struct operation *write = key->writes[index - 1];
        if (operation_precedes(source, write) && operation_precedes(write, read) &&
            count_in(value, write) == 0 && !is_excused(source, write, read))
            missed = write;
    }
    return missed;
}

static bool is_genuine(const struct operation *read, struct slice value)
{
    for (const struct operation *part; (part = value_take_write(&value)) != NULL;) {
        if (part->key != read->key || part->start == NEVER || operation_precedes(read, part))
            return false;
        if (count_in(value, part) > 0)
            verdict_fail(CHECK_ONCE, read->key, "%s has taken effect twice",
                         verdict_describe(part).text);
    }
    return value.length == 0;
}

static void check_hit(const struct operation *read, struct slice value)
{
    const struct operation *source = value_take_write((struct slice[]){value});
    if (source == NULL || !is_genuine(read, value)) {
        verdict_fail(CHECK_FRESH, read->key, "%s returned \"%.*s\", which nobody had written there",
                     verdict_describe(read).text, (int)MIN(value.length, 60), value.data);
        return;
    }
    const struct operation *missed =
        read->is_exempt ? NULL : find_missed_write(read, source, value);
    if (missed == NULL)
        return;
    verdict_look_back_to(source->start);
    verdict_fail(CHECK_FRESH, read->key, "%s returned the value of %s, %.3f s after %s",
                 verdict_describe(read).text, verdict_describe(source).text,
                 in_seconds(MAX(read->start, missed->end) - missed->end),
                 verdict_describe(missed).text);
}

void fresh_check(struct operation *operation, struct slice value)
{
    struct key *key = operation->key;
    bool is_done = operation->result == RESULT_DONE;
    if (operation->kind == OPERATION_FLUSH) {
        for (size_t index = 0; is_done && index < plan.registers; index++) {
            key = key_at(KEY_REGISTER, index);
            APPEND(key->writes, key->write_count, operation);
        }
    } else if (operation->kind <= OPERATION_GAT) {
        if (is_done)
            check_hit(operation, value);
    } else if (operation->kind != OPERATION_TOUCH &&
               (is_done ||
                (operation->kind == OPERATION_DELETE && operation->result == RESULT_MISS))) {
        APPEND(key->writes, key->write_count, operation);
    }
}

struct server_set fresh_old_copies(struct key *key)
{
    struct server_set old = {0};
    size_t count = key->write_count;
    while (count > 1 && (key->writes[count - 1]->end >= time_ago(FRESH_LONGEST_LAG) ||
                         key->writes[count - 1]->kind == OPERATION_APPEND))
        count--;
    if (count < 2 ||
        key->found_clean_at >
            MAX(key->stored_at, key->writes[key->write_count - 1]->end + FRESH_LONGEST_LAG))
        return old;
    SET_EACH (server, key->visited) {
        struct slice value;
        if (server_process(server) == NULL ||
            !memcached_peek(server_process(server), slice_of(key->name), &value))
            continue;
        const struct operation *source = value_take_write(&value);
        if (source != NULL && operation_precedes(source, key->writes[count - 1]))
            old = set_with(old, server);
    }
    key->found_clean_at = set_count(old) == 0 ? time_now() : 0;
    return old;
}
