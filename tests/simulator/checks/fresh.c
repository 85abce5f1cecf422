#include "simulator/checks/fresh.h"

#include "simulator/checks/outages.h"
#include "simulator/checks/verdict.h"
#include "simulator/kernel/time.h"
#include "simulator/world/proxies.h"
#include "simulator/world/servers.h"

/* A proxy has read a request by then, even if it came in two packets while the loop was paced. */
#define TAKING_TIME (plan.network_delay + MILLISECOND / 2)

size_t fresh_count_in(struct slice value, const struct operation *write)
{
    size_t count = 0;
    for (const struct operation *part; (part = value_take_write(&value)) != NULL;)
        count += part == write;
    return count;
}

/* Returns the check that a read fails by missing that write, or CHECK_COUNT if it is excused. */
static enum check judge_lag(const struct operation *source, const struct operation *write,
                            const struct operation *read)
{
    bool is_own = write->process == read->process;
    bool may_disagree =
        plan_has(TOGGLE(FLEET)) && outages_since(key_servers(read->key), write->start);
    uint64_t allowed =
        (is_own ? 0 : plan.hot_cache_ttl * 101 / 100) + may_disagree * FRESH_LONGEST_LAG;
    if (allowed == 0 || read->start > write->end + allowed)
        return CHECK_FRESH;
    bool is_own_value = source->process == read->process && read->key->copied_at < source->start;
    return is_own && is_own_value ? CHECK_OWN_WRITE : CHECK_COUNT;
}

static void check_writes_since(const struct operation *source, const struct operation *read,
                               struct slice value)
{
    const struct key *key = read->key;
    size_t first = key->write_count;
    while (first > 0 && key->writes[first - 1]->end >= source->end)
        first--;
    for (size_t index = first; index < key->write_count; index++) {
        const struct operation *write = key->writes[index];
        enum check check = operation_precedes(source, write) && operation_precedes(write, read) &&
                                   fresh_count_in(value, write) == 0
                               ? judge_lag(source, write, read)
                               : CHECK_COUNT;
        if (check == CHECK_COUNT)
            continue;
        verdict_look_back_to(source->start);
        verdict_fail(check, read->key, "%s returned the value of %s, %.3f s after %s",
                     verdict_describe(read).text, verdict_describe(source).text,
                     in_seconds(MAX(read->start, write->end) - write->end),
                     verdict_describe(write).text);
        return;
    }
}

/* If a connection fails, a read is repeated although later writes of its pipeline may have run. */
static bool is_from_future(const struct operation *write, const struct operation *read)
{
    return operation_precedes(read, write) && !(write->pipeline == read->pipeline &&
                                                outages_since(key_servers(read->key), read->start));
}

static bool is_genuine(const struct operation *read, struct slice value)
{
    for (const struct operation *part; (part = value_take_write(&value)) != NULL;) {
        if (part->key != read->key || part->start == NEVER || is_from_future(part, read))
            return false;
        if (fresh_count_in(value, part) > 0)
            verdict_fail(CHECK_ONCE, read->key, "%s has taken effect twice",
                         verdict_describe(part).text);
    }
    return value.length == 0;
}

/* Two workers' plain writes and reads race, as on the threads of one memcached. */
static void check_earlier_set(const struct operation *source, const struct operation *read)
{
    const struct operation *set = read->follows;
    if (set == NULL || !set->is_alone || set->process != read->process ||
        set->start + TAKING_TIME > read->start || !operation_precedes(source, set) ||
        set->result == RESULT_ERROR || time_now() - set->start > MIN(plan.timeout, SECOND) / 2 ||
        read->kind == OPERATION_GAT ||
        plan_has(TOGGLE(STALLS) | TOGGLE(HOT_CACHE) | TOGGLE(FULL_SERVERS)) ||
        (plan.threads > 1 && (rings_wanted()->replicas == 1 || rings_changed_since(set->start))) ||
        operation_flush_since(set->start) || proxy_was_unwell_since(read->proxy, set->start) ||
        outages_or_delays_since(key_past_servers(read->key), set->start))
        return;
    verdict_fail(CHECK_OWN_WRITE, read->key, "%s has overtaken %s", verdict_describe(read).text,
                 verdict_describe(set).text);
}

static void check_hit(const struct operation *read, struct slice value)
{
    const struct operation *source = value_take_write((struct slice[]){value});
    if (source == NULL || !is_genuine(read, value)) {
        verdict_fail(CHECK_FRESH, read->key, "%s returned \"%.*s\", which nobody had written there",
                     verdict_describe(read).text, (int)MIN(value.length, 60), value.data);
    } else if (!read->is_exempt && !source->came_late) {
        check_writes_since(source, read, value);
        check_earlier_set(source, read);
    }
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
