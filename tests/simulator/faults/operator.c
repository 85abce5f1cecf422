/* What operators do: reload, give one proxy a wrong list, resize, roll back, and replace servers.
 */
#include "simulator/faults/kinds.h"
#include "simulator/world/directory.h"
#include "simulator/world/keys.h"

#define LONGEST_ROLLOUT (6 * SECOND)
/* A proxy without a fleet forgets its oldest migration after 24, with the hand-backs among them. */
#define MOST_RINGS_IN_PLAY 12
#define MOST_LISTED 10

static struct server_set dismissed; /* These are dead for good. */

static bool is_valid(const struct ring *ring)
{
    size_t count = set_count(ring->members);
    return count >= MAX(ring->replicas, 2) && count <= MOST_LISTED &&
           rings_in_play(MOST_RINGS_IN_PLAY - 1) == NULL && faults_leave_witness(ring->members);
}

static size_t pick_spare(struct fault *fault)
{
    struct server_set spares = set_minus(set_below(plan.servers), rings_wanted()->members);
    return set_pick(set_minus(spares, dismissed), &fault->chance);
}

/* Under discovery all proxies get the same file, so only the list can differ. */
static struct ring choose_change(struct fault *fault)
{
    struct ring ring = *rings_wanted();
    size_t spare = pick_spare(fault), leaver = set_pick(ring.members, &fault->chance);
    size_t kind = chance_below(&fault->chance, plan.source < SOURCE_DISCOVER ? 8 : 6);
    if (kind == 6)
        ring.placement = strcmp(ring.placement, "ketama") == 0 ? "rendezvous" : "ketama";
    else if (kind == 7 && plan_has(TOGGLE(REPLICAS)))
        ring.replicas = ring.replicas == 2 ? 3 : 2;
    else if (kind % 3 != 0 && spare != NO_SERVER)
        ring.members = set_with(ring.members, spare);
    if (kind < 6 && kind % 3 != 1)
        ring.members = set_minus(ring.members, set_of(leaver));
    return ring;
}

static const struct ring *put_in_play(struct ring model, const char *what)
{
    struct bytes names = {0};
    SET_EACH (server, model.members)
        bytes_printf(&names, " %s", server_name(server));
    verdict_note_fault("%s:%s, %s, %u replicas", what, names.data, model.placement, model.replicas);
    bytes_free(&names);
    const struct ring *ring = rings_add(model);
    keys_follow_rings();
    return ring;
}

static void roll_out(struct fault *fault, struct ring model)
{
    size_t order[MOST_PROXIES];
    uint64_t longest_gap =
        chance_magnitude(&fault->chance, MILLISECOND, LONGEST_ROLLOUT) / plan.proxies;
    rings_want(put_in_play(model, "the wanted ring changes"));
    directory_update();
    chance_order(&fault->chance, order, plan.proxies);
    ARRAY_EACH (proxy, order, plan.proxies) {
        proxy_reload(*proxy, rings_wanted());
        fault_wait(fault, chance_below(&fault->chance, longest_gap));
    }
}

void fault_reload(struct fault *fault)
{
    verdict_note_fault("%s reloads its file", proxy_name(fault->proxy));
    proxy_reload(fault->proxy, proxy_ring(fault->proxy));
}

void fault_odd_list(struct fault *fault)
{
    struct ring model = choose_change(fault);
    if (!is_valid(&model))
        return;
    proxy_reload(fault->proxy, put_in_play(model, proxy_name(fault->proxy)));
    fault_wait(fault, fault->duration);
    verdict_note_fault("%s gets the wanted ring again", proxy_name(fault->proxy));
    proxy_reload(fault->proxy, rings_wanted());
}

void fault_resize(struct fault *fault)
{
    struct ring before = *rings_wanted(), model = choose_change(fault);
    bool is_hasty = plan_has(TOGGLE(HASTY_CHANGES)) && chance_one_in(&fault->chance, 2);
    if (!is_valid(&model) || (rings_in_play(1) != NULL && !is_hasty))
        return;
    roll_out(fault, model);
    if (!is_hasty || chance_one_in(&fault->chance, 2))
        return;
    fault_wait(fault, chance_below(&fault->chance, 2 * LONGEST_ROLLOUT));
    if (is_valid(&before) && set_count(set_common(before.members, dismissed)) == 0)
        roll_out(fault, before);
}

/* A server dies for good, and a new one takes its place in the list. */
void fault_replacement(struct fault *fault)
{
    size_t server = fault->server, spare = pick_spare(fault);
    struct ring model = *rings_wanted();
    if (spare == NO_SERVER || server_process(server) == NULL || !set_has(model.members, server))
        return;
    model.members = set_with(set_minus(model.members, set_of(server)), spare);
    if (!is_valid(&model) || !fault_claim(set_of(server), SEVERITY_TOTAL))
        return;
    verdict_note_fault("%s dies for good", server_name(server));
    dismissed = set_with(dismissed, server);
    server_kill(server, false);
    roll_out(fault, model);
}
