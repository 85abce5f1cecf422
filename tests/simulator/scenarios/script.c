#include "simulator/scenarios/script.h"

#include <stdio.h>

#include "protocol/item.h"
#include "simulator/checks/fresh.h"
#include "simulator/checks/verdict.h"
#include "simulator/faults/kinds.h"
#include "simulator/world/clients.h"
#include "simulator/world/directory.h"

#define MOST_SCRIPTED 8
#define POLL_MS 20
#define LONGEST_REQUEST (20 * SECOND)

static struct key **used;
static size_t used_count;
static struct {
    bool is_cut;
    enum cut kind;
} links[MOST_SCRIPTED][MOST_SCRIPTED];
static struct {
    struct process *process; /* It is NULL unless that is paused. */
    enum part part;
} pauses[MOST_SCRIPTED];

void wait_ms(uint64_t milliseconds)
{
    thread_sleep(milliseconds * MILLISECOND);
}

void await_round(size_t proxy)
{
    wait_ms(50);
    await_command((struct trap){proxy, S2, "mg", "record"});
    wait_ms(3);
}

/* Keys and requests */

static bool begins_with(const struct ring *ring, const struct key *key, const char *servers)
{
    size_t list[MOST_SCRIPTED], count = ring_list(ring, slice_of(key->name), list, MOST_SCRIPTED);
    for (size_t place = 0; servers[place] != '\0'; place++) {
        if (place == count || list[place] != (size_t)(servers[place] - '0'))
            return false;
    }
    return true;
}

static bool is_used(const struct key *key)
{
    ARRAY_EACH (other, used, used_count) {
        if (*other == key)
            return true;
    }
    return false;
}

struct key *key_moving(const char *servers, const struct ring *ring, const char *servers_then)
{
    KEYS_EACH (key, KEY_REGISTER) {
        if (!is_used(key) && begins_with(rings_wanted(), key, servers) &&
            begins_with(ring, key, servers_then)) {
            APPEND(used, used_count, key);
            return key;
        }
    }
    verdict_fail(CHECK_SCRIPT, NULL, "no key is left on servers %s", servers);
    return key_at(KEY_REGISTER, 0);
}

struct key *key_on(const char *servers)
{
    return key_moving(servers, rings_wanted(), "");
}

static void send_request(void *context)
{
    struct operation *operation = context;
    clients_perform(operation->proxy, &operation, 1, 0);
}

struct operation *begin(size_t proxy, enum operation_kind kind, struct key *key)
{
    struct operation *operation = operation_create(kind, key);
    operation->proxy = proxy;
    thread_start(NULL, send_request, operation);
    return operation;
}

void finish(const struct operation *operation)
{
    for (uint64_t end = time_now() + LONGEST_REQUEST;
         operation->result == RESULT_UNKNOWN && time_now() < end;)
        thread_sleep(MILLISECOND / 4);
    if (operation->result < RESULT_MISS)
        verdict_fail(CHECK_HARM, operation->key, "%s has failed", verdict_describe(operation).text);
}

void perform(size_t proxy, enum operation_kind kind, struct key *key)
{
    finish(begin(proxy, kind, key));
}

void poll_key(size_t proxy, struct key *key, uint64_t milliseconds)
{
    for (uint64_t waited = 0; waited < milliseconds; waited += POLL_MS, wait_ms(POLL_MS))
        begin(proxy, OPERATION_GET, key);
}

void read_used_keys(void)
{
    for (uint64_t end = time_now() + 3 * FRESH_LONGEST_LAG / 2; time_now() < end;
         wait_ms(2 * POLL_MS)) {
        ARRAY_EACH (key, used, used_count) {
            PROXIES_EACH (proxy)
                begin(proxy, OPERATION_GET, *key);
        }
    }
}

/* Faults */

static void set_link(size_t proxy, size_t server, bool is_cut)
{
    links[proxy][server].is_cut = is_cut;
    verdict_note_fault("the link from %s to %s is %s", proxy_name(proxy), server_name(server),
                       is_cut ? "cut" : "whole again");
    (is_cut ? outages_begin : outages_end)(set_of(server), SEVERITY_PARTIAL);
    fault_set_links(server, proxy, links[proxy][server].kind, is_cut);
}

void cut(size_t proxy, size_t server, enum cut kind)
{
    PROXIES_EACH (each) {
        if ((proxy != ALL && proxy != each) || links[each][server].is_cut)
            continue;
        links[each][server].kind = kind;
        set_link(each, server, true);
        if (proxy != ALL)
            outages_note_one_proxys(kind != CUT_WITH_RESETS);
    }
}

void mend(size_t proxy, size_t server)
{
    PROXIES_EACH (each) {
        if ((proxy == ALL || proxy == each) && links[each][server].is_cut)
            set_link(each, server, false);
    }
}

static enum pause pause_of(enum part part)
{
    return part == PART_WHOLE ? PAUSE_WHOLE : PAUSE_THREAD;
}

void pause_proxy(size_t proxy, enum part part)
{
    static const char *const names[] = {"has its control thread paused", "has a worker paused",
                                        "is paused"};
    verdict_note_fault("%s %s", proxy_name(proxy), names[part]);
    pauses[proxy].process = proxy_process(proxy);
    pauses[proxy].part = part;
    process_pause(pauses[proxy].process, pause_of(part), part == PART_WORKER);
}

void resume_proxy(size_t proxy)
{
    enum part part = pauses[proxy].part;
    if (pauses[proxy].process == NULL)
        return;
    verdict_note_fault("%s goes on", proxy_name(proxy));
    process_resume(pauses[proxy].process, pause_of(part), part == PART_WORKER);
    proxy_note_resumption(proxy);
    pauses[proxy].process = NULL;
}

void kill_proxy(size_t proxy)
{
    verdict_note_fault("%s is killed", proxy_name(proxy));
    pauses[proxy].process = NULL;
    proxy_kill(proxy);
}

void kill_server(size_t server)
{
    verdict_note_fault("%s dies", server_name(server));
    outages_begin(set_of(server), SEVERITY_TOTAL);
    server_kill(server, false);
}

void start_server(size_t server)
{
    verdict_note_fault("%s starts again", server_name(server));
    server_start(server);
    outages_end(set_of(server), SEVERITY_TOTAL);
}

void move_server(size_t server, bool restarts)
{
    outages_begin(set_of(server), SEVERITY_TOTAL);
    fault_move_server(server, restarts);
    directory_update();
    outages_end(set_of(server), SEVERITY_TOTAL);
}

void reset_connections(size_t proxy, size_t server)
{
    verdict_note_fault("the connections from %s to %s are reset", proxy_name(proxy),
                       server_name(server));
    outages_begin(set_of(server), SEVERITY_PARTIAL);
    server_reset_connections(server, proxy);
    outages_end(set_of(server), SEVERITY_PARTIAL);
}

struct search {
    const char *text;
    struct bytes keys; /* Each ends with a NUL. */
};

static void match_item(void *context, struct slice key, struct slice value, int64_t seconds)
{
    struct search *search = context;
    if (search->text == KEY_LOCKS
            ? item_is_key_lock(key)
            : memmem(key.data, key.length, search->text, strlen(search->text)) != NULL)
        bytes_printf(&search->keys, "%.*s%c", (int)key.length, key.data, 0);
}

static void take_items(size_t server, const char *text, const char *what,
                       void (*take)(struct memcached *server, struct slice key))
{
    struct search search = {text};
    memcached_each(server_process(server), match_item, &search);
    while (bytes_length(&search.keys) > 0) {
        struct slice key = slice_of(bytes_contents(&search.keys).data);
        verdict_note_fault("%s %s %s", server_name(server), what, key.data);
        take(server_process(server), key);
        bytes_consume(&search.keys, key.length + 1);
    }
    bytes_free(&search.keys);
}

void evict(size_t server, const char *text)
{
    take_items(server, text, "evicts", memcached_evict);
}

void move_to_disk(size_t server, const char *text)
{
    take_items(server, text, "moves to disk", memcached_move_to_disk);
}

void begin_late_repair(size_t proxy, struct key *key, uint64_t delay)
{
    char store[sizeof key->name + 3];
    snprintf(store, sizeof store, "%s 0 ", key->name);
    evict(S1, key->name);
    begin(proxy, OPERATION_GETS, key);
    await_command((struct trap){proxy, S1, "", store, delay});
}

void strand_copy(struct key *key)
{
    cut(ALL, S0, CUT_WITH_RESETS);
    perform(P0, OPERATION_SET, key);
    wait_ms(1500);
    perform(P0, OPERATION_SET, key);
    evict(S1, "index");
    mend(ALL, S0);
    wait_ms(6000);
    perform(P0, OPERATION_SET, key);
}

const struct ring *ring_of(const char *servers)
{
    struct ring model = *rings_wanted();
    model.members = (struct server_set){0};
    for (; *servers != '\0'; servers++)
        model.members = set_with(model.members, (size_t)(*servers - '0'));
    const struct ring *ring = rings_add(model);
    keys_follow_rings();
    return ring;
}

void roll_out(const struct ring *ring)
{
    verdict_note_fault("the wanted ring changes");
    rings_want(rings_add(*ring));
    directory_update();
    PROXIES_EACH (proxy)
        proxy_reload(proxy, rings_wanted());
}

void mend_everything(void)
{
    traps_clear();
    for (size_t server = 0; server < MIN(plan.servers, MOST_SCRIPTED); server++) {
        mend(ALL, server);
        if (server_process(server) == NULL && set_has(rings_wanted()->members, server))
            start_server(server);
    }
    PROXIES_EACH (proxy) {
        resume_proxy(proxy);
        proxy_start(proxy);
    }
}
