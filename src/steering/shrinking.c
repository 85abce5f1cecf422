#include "steering/shrinking.h"

#include <stdio.h>

#include "base/log.h"
#include "base/quantity.h"
#include "fleet/votes.h"
#include "recovery/refresh.h"

/* Servers may be started or enlarged while a change is held. */
#define ASKING_AGAIN_MS (10 * SECOND_MS)
#define CONNECTING_MS SECOND_MS

/* Estimating */

static struct server_size size_of_server(const struct server *server)
{
    return (struct server_size){server->state != SERVER_DOWN, server->bytes, server->memory_limit};
}

static struct server_size look_up(void *fleet, const struct address *address)
{
    return size_of_server(fleet_contact(fleet, outages_shared_id(address))->server);
}

static bool is_awaited(const struct contact *contact)
{
    return !contact->is_outside && contact->server->state != SERVER_DOWN &&
           (contact->monitor->phase != PHASE_SERVING || contact->monitor->round.outstanding > 0);
}

/* A server that was added by this very reload is asked once its first probe has been answered. */
static bool ask_for_sizes(struct fleet *fleet, bool is_first)
{
    bool awaits_any = false;
    CONTACTS_EACH (contact, fleet) {
        struct monitor *monitor = contact->monitor;
        if (!contact->is_outside && monitor->stats != STATS_FAILED_TWICE &&
            (is_first || (monitor->stats == STATS_UNTRIED && monitor->round.outstanding == 0)))
            refresh_items(monitor);
        awaits_any |= is_awaited(contact);
    }
    return awaits_any;
}

static void estimate(struct shrinking *shrinking, struct fleet *fleet, uint64_t now)
{
    bool is_first = !shrinking->is_asking;
    if (is_first && shrinking->estimated_at != 0 &&
        (now - shrinking->estimated_at < ASKING_AGAIN_MS || !votes_are_won(fleet)))
        return;
    shrinking->asked_at = is_first ? now : shrinking->asked_at;
    shrinking->is_asking =
        ask_for_sizes(fleet, is_first) &&
        now - shrinking->asked_at < CONNECTING_MS + pool_patience(fleet->vote.pool);
    if (shrinking->is_asking)
        return;
    uint64_t bytes = 0;
    CONTACTS_EACH (contact, fleet) {
        if (contact->membership <= MEMBER_OF_OTHER_RING)
            bytes += capacity_in_use(size_of_server(contact->server));
    }
    shrinking->estimated_at = now;
    shrinking->capacity =
        capacity_estimate(bytes, fleet->rings[RING_CURRENT].pool, fleet->vote.pool, look_up, fleet);
}

/* Waiting */

/* The notice has the proposal's serial above the time, which is inverted so the earliest stands. */
static uint64_t seconds_held(const struct shrinking *shrinking, struct fleet *fleet, uint64_t now)
{
    uint32_t serial = fleet->record.proposal.serial & INT32_MAX, today = (uint32_t)time(NULL);
    if (record_notice(&fleet->record, NOTICE_HOLD) >> 32 < serial) {
        record_raise_notice(&fleet->record, NOTICE_HOLD, (uint64_t)serial << 32 | (uint32_t)~today);
        fleet_note_change(fleet, true);
    }
    uint64_t notice = record_notice(&fleet->record, NOTICE_HOLD);
    uint32_t began = notice >> 32 == serial ? ~(uint32_t)notice : today;
    return MAX(today > began ? today - began - 1 : 0, (now - shrinking->held_since) / SECOND_MS);
}

/* Returns whether the wait is over. */
static bool wait_out(struct shrinking *shrinking, struct fleet *fleet, uint64_t now)
{
    uint64_t wait = fleet->vote.pool->shrink_wait;
    bool is_new = shrinking->held_since == 0;
    shrinking->held_since = is_new ? now : shrinking->held_since;
    uint64_t held = seconds_held(shrinking, fleet, now);
    shrinking->seconds_left =
        wait == SHRINK_WAIT_FOREVER ? UINT64_MAX : wait / SECOND_MS - MIN(held, wait / SECOND_MS);
    if (is_new && shrinking->seconds_left > 0)
        log_warning("%s; roll the list back, or run mcring fleet force",
                    shrinking_describe(shrinking, fleet).text);
    return shrinking->seconds_left == 0;
}

static bool is_cleared(struct shrinking *shrinking, struct fleet *fleet)
{
    uint64_t now = clock_milliseconds();
    bool is_checked = shrinking->may_fall_short && fleet->vote.pool->shrink_wait != SHRINK_WAIT_OFF;
    if (is_checked)
        estimate(shrinking, fleet, now);
    bool falls_short = is_checked && capacity_falls_short(shrinking->capacity);
    if (falls_short && votes_are_won(fleet))
        return wait_out(shrinking, fleet, now);
    shrinking->held_since = 0;
    /* An estimate from early in a long rollout is renewed before it counts. */
    return !is_checked || (shrinking->estimated_at != 0 && !falls_short &&
                           now - shrinking->estimated_at < ASKING_AGAIN_MS);
}

void shrinking_follow(struct shrinking *shrinking, struct fleet *fleet)
{
    const struct pool_config *wanted = fleet->vote.pool;
    uint64_t ring = votes_pending(fleet) == wanted->ring_id ? wanted->ring_id : 0;
    if (shrinking->ring != ring || shrinking->followed != fleet->followed)
        *shrinking = (struct shrinking){
            ring, fleet->followed,
            ring != 0 && capacity_may_fall_short(fleet->rings[RING_CURRENT].pool, wanted)};
    fleet->cleared_ring = is_cleared(shrinking, fleet) ? ring : 0;
}

struct hold_text shrinking_describe(const struct shrinking *shrinking, const struct fleet *fleet)
{
    struct hold_text result = {""};
    char length[64] = "until it is forced";
    if (!shrinking_is_holding(shrinking))
        return result;
    if (shrinking->seconds_left != UINT64_MAX)
        snprintf(length, sizeof length, "for %s more",
                 quantity_span((double)shrinking->seconds_left).text);
    snprintf(result.text, sizeof result.text, "a change of fleet %s is held %s, as its servers %s",
             fleet_name(fleet), length, capacity_describe(shrinking->capacity).text);
    return result;
}
