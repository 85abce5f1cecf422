#include "fleet/votes.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "backend/own_commands.h"
#include "base/log.h"
#include "base/numbers.h"
#include "config/discovery.h"
#include "migration/migration.h"

#define CASTING_MS 1450
/* memcached may end a lifetime up to a second early. */
#define VOTE_SECONDS 3
#define UNDECIDED_SECONDS 6
#define VOTING_ANCHORS 3
#define ABSENCES_TO_WIN 2
#define ABSENCES_TO_WITHDRAW 3
#define REMINDER_MS (10 * MINUTE_MS)

uint64_t votes_pending(const struct fleet *fleet)
{
    const struct record *record = &fleet->record;
    size_t target = record->rings[RING_ANNOUNCED].id != 0 ? RING_ANNOUNCED : RING_CURRENT;
    return record->proposal.ring != record->rings[target].id ? record->proposal.ring : 0;
}

/*
 * A server that this proxy has never discovered may be restarting, and still have its grace. Or it
 * may be under a name that has not answered yet.
 */
static bool is_undecided(const struct fleet *fleet)
{
    const struct pool_config *pool = fleet->vote.pool;
    const struct votes *votes = &fleet->votes;
    uint64_t grace = 0, now = clock_milliseconds();
    ARRAY_EACH (name, pool->discover.items, pool->discover.count) {
        const struct discovery *known =
            discovery_find(&fleet->vote.config->discoveries, name->kind, &name->address);
        grace = MAX(grace, known->count > 0 ? discovery_grace(pool, name->kind) : UINT64_MAX);
    }
    if (votes->aged_list == pool->ring_id && votes->list_age >= grace && grace > 0)
        return false;
    CONTACTS_EACH (contact, fleet) {
        if (contact->membership == MEMBER_OF_CURRENT_RING && !contact->was_listed &&
            now - contact->created_at < grace)
            return true;
    }
    return false;
}

/* A proxy that is stopping or undecided, or has discovered no server, abstains with 0. */
static uint64_t own_vote(const struct fleet *fleet)
{
    return fleet->recovery->cluster->is_stopping || is_undecided(fleet) ? 0
                                                                        : fleet->vote.pool->ring_id;
}

bool votes_are_won(const struct fleet *fleet)
{
    const struct votes *votes = &fleet->votes;
    return votes_pending(fleet) != 0 && votes_pending(fleet) == own_vote(fleet) &&
           votes->serial == fleet->record.proposal.serial && votes->side == own_vote(fleet) &&
           votes->other_side.absences >= ABSENCES_TO_WIN;
}

bool votes_hold_up(const struct fleet *fleet)
{
    uint64_t pending = votes_pending(fleet), own = own_vote(fleet);
    return pending != 0 && own != 0 && own != pending;
}

bool votes_show_no_drainer(const struct fleet *fleet)
{
    return fleet->votes.drainers.absences >= ABSENCES_TO_WIN;
}

/* The items */

static void on_looked(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct tally *tally = message->context;
    tally->is_answered |= outcome == OUTCOME_ANSWERED;
    if (reply != NULL && reply->kind == REPLY_VALUE) {
        tally->is_found = true;
        tally->absences = 0;
        snprintf(tally->proxy, sizeof tally->proxy, "%.*s", PROXY_NAME_SIZE - 1,
                 log_escape(reply_value(reply)).text);
    }
}

/* The answers have had until this round to come. */
static void count(struct tally *tally)
{
    if (tally->is_answered && !tally->is_found) {
        tally->absences++;
        tally->proxy[0] = '\0';
    }
    tally->is_answered = false;
}

/* Looks for the item, or renews it if `tally` is NULL. */
static void send_to_anchors(struct fleet *fleet, const char *kind, uint64_t question,
                            struct tally *tally)
{
    struct fleet_key key = fleet_key(kind, fleet_item_id(fleet, question, 0));
    char name[PROXY_NAME_SIZE + 2];
    snprintf(name, sizeof name, "%s\r\n", fleet->proxy_name);
    size_t sent = 0;
    if (tally != NULL)
        tally->is_found = false;
    CONTACTS_EACH (contact, fleet) {
        if (contact->is_anchor && !contact->is_slow && sent++ < VOTING_ANCHORS)
            contact_send(contact,
                         own_store(fleet_blocks(fleet), tally != NULL ? VERB_GET : VERB_SET,
                                   slice_of(key.text), tally != NULL ? 0 : VOTE_SECONDS, 0,
                                   slice_of(name)),
                         tally != NULL ? on_looked : NULL, tally);
    }
}

static void on_age_read(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct fleet *fleet = message->context;
    struct numbers numbers = numbers_parse(reply_value_if_hit(reply));
    uint64_t now = (uint64_t)time(NULL);
    if (numbers.count == 2 && numbers.items[1] < now) {
        fleet->votes.aged_list = numbers.items[0];
        fleet->votes.list_age = (now - numbers.items[1] - 1) * SECOND_MS;
    }
    numbers_free(&numbers);
}

/*
 * No proxy may live for as long as a grace lasts, so an anchor keeps the time since which proxies
 * have had this list. A clock that is wrong only has a missing server removed sooner.
 */
static void share_age_of_list(struct fleet *fleet)
{
    uint64_t list = fleet->vote.pool->ring_id;
    struct fleet_key key = fleet_key("undecided", fleet_item_id(fleet, list, 0));
    struct slice text =
        numbers_format((struct numbers){(uint64_t[]){list, (uint64_t)time(NULL)}, 2});
    CONTACTS_EACH (contact, fleet) {
        if (!contact->is_anchor || contact->is_slow)
            continue;
        contact_send(contact,
                     own_store(fleet_blocks(fleet), VERB_ADD, slice_of(key.text), UNDECIDED_SECONDS,
                               0, text),
                     NULL, NULL);
        contact_ask(contact, VERB_GET, slice_of(key.text), 0, on_age_read, fleet);
        contact_ask(contact, VERB_TOUCH, slice_of(key.text), UNDECIDED_SECONDS, NULL, NULL);
        break;
    }
    free((char *)text.data);
}

/* Proposals */

static void propose(struct fleet *fleet, uint64_t ring)
{
    struct proposal *proposal = &fleet->record.proposal;
    *proposal = (struct proposal){proposal->serial + 1, ring};
    if (ring != 0) {
        snprintf(proposal->proxy, sizeof proposal->proxy, "%s", fleet->proxy_name);
        log_limited(
            LOG_INFO,
            "fleet %s: this proxy's list differs from the ring in force, so it asks for a change",
            fleet_name(fleet));
    }
    fleet_note_change(fleet, true);
}

static void name_objector(struct fleet *fleet, uint64_t pending, uint64_t now)
{
    struct votes *votes = &fleet->votes;
    bool objects = votes_hold_up(fleet);
    const char *name = objects ? fleet->proxy_name : pending != 0 ? votes->other_side.proxy : "";
    snprintf(votes->objector, sizeof votes->objector, "%s", name);
    if (name[0] == '\0' || (votes->logged_at != 0 && now - votes->logged_at < REMINDER_MS))
        return;
    votes->logged_at = now;
    if (objects)
        log_info("fleet %s: %s asks for another ring, and this proxy objects", fleet_name(fleet),
                 fleet->record.proposal.proxy);
    else
        log_warning("fleet %s: the change is held up by %s, which has another list",
                    fleet_name(fleet), name);
}

/* Draining */

static bool reaches_every_source(const struct fleet *fleet)
{
    CONTACTS_EACH (contact, fleet) {
        if (contact->membership == MEMBER_OF_OTHER_RING && contact->server->state != SERVER_UP)
            return false;
    }
    return true;
}

static void vote_on_draining(struct fleet *fleet)
{
    if (fleet->is_drained)
        send_to_anchors(fleet, "draining", fleet->followed, &fleet->votes.drainers);
    else if (fleet->migration->mover != NULL && reaches_every_source(fleet))
        send_to_anchors(fleet, "draining", fleet->followed, NULL);
}

void votes_cast(struct fleet *fleet)
{
    struct votes *votes = &fleet->votes;
    const struct record *record = &fleet->record;
    uint64_t pending = votes_pending(fleet), own = own_vote(fleet), now = clock_milliseconds();
    if (votes->serial != record->proposal.serial || votes->side != own) {
        votes->serial = record->proposal.serial;
        votes->side = own;
        votes->other_side = (struct tally){0};
        votes->cast_at = votes->logged_at = 0;
    }
    count(&votes->other_side);
    count(&votes->drainers);
    votes->drainers.absences *= fleet->is_drained;
    name_objector(fleet, pending, now);
    if (pending == 0 && own != 0 && own != record->rings[RING_CURRENT].id &&
        record->rings[RING_ANNOUNCED].id == 0)
        propose(fleet, own);
    else if (pending != 0 && own != 0 && own != pending &&
             votes->other_side.absences >= ABSENCES_TO_WITHDRAW)
        propose(fleet, 0);
    if (now - votes->cast_at < CASTING_MS)
        return;
    votes->cast_at = now;
    if (is_undecided(fleet))
        share_age_of_list(fleet);
    if (pending != 0 && own != 0)
        send_to_anchors(fleet, own == pending ? "for" : "against", pending, NULL);
    if (pending != 0)
        send_to_anchors(fleet, own == pending || own == 0 ? "against" : "for", pending,
                        &votes->other_side);
    if (record->rings[RING_FIRST_FORMER].id != 0)
        vote_on_draining(fleet);
}
