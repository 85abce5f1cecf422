/* Faults of servers, which all proxies see alike. */
#include <stdlib.h>

#include "simulator/checks/harm.h"
#include "simulator/faults/kinds.h"
#include "simulator/world/directory.h"
#include "simulator/world/record.h"

#define KEY_LOCK_LENGTH (sizeof "mcring:own:0123456789abcdef" - 1)
#define LONGEST_DNS_LAG (3 * SECOND)
#define LARGEST_CROWD 600

void fault_server_death(struct fault *fault)
{
    size_t server = fault->server;
    bool loses_host = chance_one_in(&fault->chance, 3);
    if (server_process(server) == NULL || !fault_claim(set_of(server), SEVERITY_TOTAL))
        return;
    verdict_note_fault("%s dies%s", server_name(server), loses_host ? ", with its host" : "");
    server_kill(server, loses_host);
    if (loses_host)
        fault_set_links(server, NO_PROXY, CUT_BOTH_WAYS, true);
    fault_wait(fault, fault->duration);
    if (loses_host)
        fault_set_links(server, NO_PROXY, CUT_BOTH_WAYS, false);
    verdict_note_fault("%s starts again", server_name(server));
    server_start(server);
    fault_release(set_of(server), SEVERITY_TOTAL);
}

void fault_server_freeze(struct fault *fault)
{
    if (!fault_claim(set_of(fault->server), SEVERITY_TOTAL))
        return;
    verdict_note_fault("%s freezes", server_name(fault->server));
    server_freeze(fault->server);
    fault_wait(fault, fault->duration);
    verdict_note_fault("%s thaws", server_name(fault->server));
    server_thaw(fault->server);
    fault_release(set_of(fault->server), SEVERITY_TOTAL);
}

static void cut_off(struct fault *fault, struct server_set servers, enum cut cut, uint64_t span)
{
    if (!fault_claim(servers, SEVERITY_TOTAL))
        return;
    SET_EACH (server, servers) {
        verdict_note_fault("%s is cut off, %s", server_name(server), cut_name(cut));
        fault_set_links(server, NO_PROXY, cut, true);
    }
    fault_wait(fault, span);
    SET_EACH (server, servers) {
        verdict_note_fault("%s is reachable again", server_name(server));
        fault_set_links(server, NO_PROXY, cut, false);
    }
    fault_release(servers, SEVERITY_TOTAL);
}

void fault_server_cut(struct fault *fault)
{
    cut_off(fault, set_of(fault->server), chance_below(&fault->chance, CUT_KINDS), fault->duration);
}

/* It is back for about as long as the proxies need to take it back, and maybe not for all. */
void fault_server_flap(struct fault *fault)
{
    struct server_set server = set_of(fault->server);
    enum cut cut = chance_one_in(&fault->chance, 2) ? CUT_WITH_RESETS : CUT_BOTH_WAYS;
    bool leaves_one_out = chance_one_in(&fault->chance, 2) && fault_claim(server, SEVERITY_PARTIAL);
    if (leaves_one_out)
        fault_set_links(fault->server, fault->proxy, cut, true);
    for (size_t cuts = chance_between(&fault->chance, 2, 6); cuts > 0 && !fault->is_cured; cuts--) {
        cut_off(fault, server, cut, chance_between(&fault->chance, 100 * MILLISECOND, 4 * SECOND));
        fault_wait(fault, chance_between(&fault->chance, 50 * MILLISECOND, 800 * MILLISECOND));
    }
    if (leaves_one_out) {
        verdict_note_fault("%s has not reached %s meanwhile, and does now",
                           proxy_name(fault->proxy), server_name(fault->server));
        fault_set_links(fault->server, fault->proxy, cut, false);
        fault_release(server, SEVERITY_PARTIAL);
    }
}

void fault_zone_loss(struct fault *fault)
{
    struct server_set zone = {0};
    SET_EACH (server, rings_any_members())
        zone = server % plan.zones == fault->server % plan.zones ? set_with(zone, server) : zone;
    cut_off(fault, zone, CUT_BOTH_WAYS, fault->duration);
}

void fault_move_server(size_t server, bool restarts)
{
    verdict_note_fault("%s %s at a new address", server_name(server),
                       restarts ? "restarts" : "goes on");
    if (restarts)
        server_kill(server, true);
    server_move(server);
    if (restarts)
        server_start(server);
    harm_doubt_all_keys(server);
}

void fault_server_move(struct fault *fault)
{
    size_t server = fault->server;
    bool restarts = !chance_one_in(&fault->chance, 3);
    if (server_process(server) == NULL || !fault_claim(set_of(server), SEVERITY_TOTAL))
        return;
    fault_move_server(server, restarts);
    fault_wait(fault, chance_below(&fault->chance, LONGEST_DNS_LAG));
    directory_update();
    fault_release(set_of(server), SEVERITY_TOTAL);
}

static void set_node_links(size_t server, size_t proxy, bool is_cut)
{
    PROXIES_EACH (other) {
        if (other != proxy)
            fault_set_links(server, other, CUT_BOTH_WAYS, is_cut);
    }
    SET_EACH (other, set_minus(set_below(plan.servers), set_of(server)))
        fault_set_links(other, proxy, CUT_BOTH_WAYS, is_cut);
    outages_note_split(proxy, is_cut);
    (is_cut ? outages_begin : outages_end)(set_below(plan.servers), SEVERITY_PARTIAL);
}

/* A node has a proxy and a server. Both start anew, and reach only each other for a while. */
void fault_node_reboot(struct fault *fault)
{
    size_t server = fault->server, proxy = fault->proxy;
    if (server_process(server) == NULL || !fault_claim(set_of(server), SEVERITY_TOTAL))
        return;
    verdict_note_fault("the node of %s and %s reboots, and is isolated", proxy_name(proxy),
                       server_name(server));
    set_node_links(server, proxy, true);
    proxy_kill(proxy);
    server_kill(server, true);
    server_start(server);
    proxy_start(proxy);
    fault_wait(fault, fault->duration);
    verdict_note_fault("the node of %s and %s is reachable", proxy_name(proxy),
                       server_name(server));
    set_node_links(server, proxy, false);
    fault_release(set_of(server), SEVERITY_TOTAL);
}

/* Memory */

bool fault_may_evict(struct slice key)
{
    return key.length != KEY_LOCK_LENGTH || memrchr(key.data, ':', key.length) != key.data + 10;
}

bool fault_claim_item(size_t server, struct slice key)
{
    if (!slice_equal(key, RECORD_KEY))
        return fault_may_evict(key);
    if (!faults_leave_witness(set_minus(rings_common_members(), set_of(server))))
        return false;
    outages_note_evicted_record(server);
    return true;
}

struct victims {
    struct chance *chance;
    bool are_own;
    uint64_t one_in;
    struct bytes keys; /* Each ends with a NUL. */
};

static void consider_victim(void *context, struct slice key, struct slice value, int64_t seconds)
{
    struct victims *victims = context;
    if (slice_starts_with(key, SLICE("mcring:")) == victims->are_own &&
        chance_one_in(victims->chance, victims->one_in))
        bytes_printf(&victims->keys, "%.*s%c", (int)key.length, key.data, 0);
}

static void take_some_items(struct fault *fault, const char *what,
                            void (*take)(struct memcached *server, struct slice key))
{
    struct memcached *process = server_process(fault->server);
    struct victims victims = {&fault->chance, chance_one_in(&fault->chance, 2)};
    victims.one_in = chance_between(&fault->chance, 2, 5);
    if (process == NULL)
        return;
    verdict_note_fault("%s %s some of the %s' items", server_name(fault->server), what,
                       victims.are_own ? "proxies" : "clients");
    memcached_each(process, consider_victim, &victims);
    while (bytes_length(&victims.keys) > 0) {
        struct slice key = slice_of(bytes_contents(&victims.keys).data);
        if (fault_claim_item(fault->server, key))
            take(process, key);
        bytes_consume(&victims.keys, key.length + 1);
    }
    bytes_free(&victims.keys);
}

void fault_eviction(struct fault *fault)
{
    take_some_items(fault, "evicts", memcached_evict);
}

void fault_move_to_disk(struct fault *fault)
{
    take_some_items(fault, "moves to disk", memcached_move_to_disk);
}

/* They come a few at a time, so that an item that is in use can stay. */
void fault_crowding(struct fault *fault)
{
    size_t size = chance_magnitude(&fault->chance, 1, 200);
    verdict_note_fault("%s fills up with items of %zu bytes", server_name(fault->server), size);
    for (size_t added = 0; added < LARGEST_CROWD && !fault->is_cured; added += LARGEST_CROWD / 30) {
        if (server_process(fault->server) != NULL)
            memcached_crowd(server_process(fault->server), LARGEST_CROWD / 30, size);
        fault_wait(fault, 100 * MILLISECOND);
    }
}
