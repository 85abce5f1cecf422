/* Faults of the network, which make proxies disagree about servers. */
#include "simulator/faults/kinds.h"
#include "simulator/kernel/network.h"
#include "simulator/world/directory.h"
#include "simulator/world/load.h"

#define MOST_CLOGGED 6

static void set_link(size_t server, size_t proxy, enum cut cut, bool is_cut)
{
    verdict_note_fault("the link from %s to %s is %s%s", proxy_name(proxy), server_name(server),
                       is_cut ? "cut, " : "whole again", is_cut ? cut_name(cut) : "");
    fault_set_links(server, proxy, cut, is_cut);
}

void fault_link_cut(struct fault *fault)
{
    enum cut cut = chance_below(&fault->chance, CUT_KINDS);
    if (!fault_claim(set_of(fault->server), SEVERITY_PARTIAL))
        return;
    outages_note_one_proxys(cut != CUT_WITH_RESETS);
    set_link(fault->server, fault->proxy, cut, true);
    fault_wait(fault, fault->duration);
    set_link(fault->server, fault->proxy, cut, false);
    fault_release(set_of(fault->server), SEVERITY_PARTIAL);
}

/* A new connection needs several round trips within one timeout. */
void fault_link_slow(struct fault *fault)
{
    uint64_t delay = chance_magnitude(&fault->chance, MILLISECOND, plan.timeout);
    enum severity severity = delay < plan.timeout / 10 ? SEVERITY_DELAY : SEVERITY_PARTIAL;
    struct link *link = chance_one_in(&fault->chance, 2)
                            ? network_link(proxy_host(fault->proxy), fault->server)
                            : network_link(fault->server, proxy_host(fault->proxy));
    if (link->delay > 0 || !fault_claim(set_of(fault->server), severity))
        return;
    verdict_note_fault("the link from %s to %s takes %.3f s longer", proxy_name(fault->proxy),
                       server_name(fault->server), in_seconds(delay));
    link->delay = delay;
    outages_note_cut(fault->server, fault->proxy, true);
    fault_wait(fault, fault->duration);
    verdict_note_fault("the link from %s to %s is quick again", proxy_name(fault->proxy),
                       server_name(fault->server));
    link->delay = 0;
    outages_note_cut(fault->server, fault->proxy, false);
    fault_release(set_of(fault->server), severity);
}

void fault_link_reset(struct fault *fault)
{
    if (!fault_claim(set_of(fault->server), SEVERITY_PARTIAL))
        return;
    for (size_t resets = chance_between(&fault->chance, 1, 4); resets > 0; resets--) {
        fault_wait(fault, chance_below(&fault->chance, 300 * MILLISECOND));
        verdict_note_fault("the connections from %s to %s are reset", proxy_name(fault->proxy),
                           server_name(fault->server));
        server_reset_connections(fault->server, fault->proxy);
    }
    fault_release(set_of(fault->server), SEVERITY_PARTIAL);
}

/* One proxy cannot reach one server, and the others cannot reach another. */
void fault_crossed_cuts(struct fault *fault)
{
    size_t other =
        set_pick(set_minus(rings_wanted()->members, set_of(fault->server)), &fault->chance);
    if (other == NO_SERVER)
        return;
    uint64_t onset = chance_below(&fault->chance, plan.longest_fault / 4);
    PROXIES_EACH (proxy) {
        bool is_odd = proxy == fault->proxy;
        fault_start((struct fault){fault_link_cut,
                                   {chance_bits(&fault->chance)},
                                   is_odd ? fault->server : other,
                                   proxy,
                                   fault->duration + plan.longest_fault / 2,
                                   is_odd ? 0 : onset});
    }
}

/* Stalls some links one by one, and frees them in another order. */
void fault_clogging(struct fault *fault)
{
    size_t servers[MOST_CLOGGED], proxies[MOST_CLOGGED], order[MOST_CLOGGED], count = 0;
    uint64_t longest_gap = chance_magnitude(&fault->chance, 20 * MILLISECOND, 2 * SECOND);
    for (size_t tries = chance_between(&fault->chance, 2, MOST_CLOGGED); tries > 0; tries--) {
        servers[count] = chance_one_in(&fault->chance, 2)
                             ? fault->server
                             : set_pick(rings_any_members(), &fault->chance);
        proxies[count] = fault_pick_proxy(&fault->chance);
        if (!fault_claim(set_of(servers[count]), SEVERITY_PARTIAL))
            continue;
        set_link(servers[count], proxies[count], CUT_BOTH_WAYS, true);
        count++;
        fault_wait(fault, chance_below(&fault->chance, longest_gap));
    }
    chance_order(&fault->chance, order, count);
    ARRAY_EACH (index, order, count) {
        fault_wait(fault, chance_below(&fault->chance, longest_gap));
        set_link(servers[*index], proxies[*index], CUT_BOTH_WAYS, false);
        fault_release(set_of(servers[*index]), SEVERITY_PARTIAL);
    }
}

/* A proxy that reaches no server at all acknowledges nothing, so it needs no witness. */
void fault_isolation(struct fault *fault)
{
    struct server_set all = set_below(plan.servers);
    verdict_note_fault("%s is isolated", proxy_name(fault->proxy));
    outages_begin(all, SEVERITY_PARTIAL);
    outages_note_one_proxys(true);
    SET_EACH (server, all)
        fault_set_links(server, fault->proxy, CUT_BOTH_WAYS, true);
    fault_wait(fault, fault->duration);
    verdict_note_fault("%s is no longer isolated", proxy_name(fault->proxy));
    SET_EACH (server, all)
        fault_set_links(server, fault->proxy, CUT_BOTH_WAYS, false);
    outages_end(all, SEVERITY_PARTIAL);
    load_surge();
}

void fault_dns_outage(struct fault *fault)
{
    verdict_note_fault("DNS fails");
    directory_fail();
    fault_wait(fault, fault->duration);
    verdict_note_fault("DNS works again");
    directory_recover();
}
