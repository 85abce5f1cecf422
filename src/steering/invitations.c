#include "steering/invitations.h"

#include <stdlib.h>

#include "backend/own_commands.h"
#include "fleet/copy.h"
#include "fleet/rivals.h"
#include "record/text.h"

#define INVITATION_SECONDS 60
#define RENEWAL_MS (20 * SECOND_MS)
#define LOOKING_MS (2 * SECOND_MS)
#define LOOKING_OUTSIDE_MS (10 * SECOND_MS)
/* A newcomer finds the record if its list has this many of the fleet's servers, and one is down. */
#define ENOUGH_IN_COMMON 2

static void store(struct contact *contact, const struct reply *found, int32_t seconds,
                  struct slice value, message_callback *done, void *context)
{
    uint64_t cas = found != NULL ? cas_in_reply(found) : 0;
    contact_send(contact, copy_replacement(contact->fleet, found != NULL, cas, seconds, value),
                 done, context);
}

static void on_challenged(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct invitation *invitation = message->context;
    invitation->is_challenged = reply != NULL && reply->kind == REPLY_STORED;
}

/*
 * Another proxy may renew the challenge before this one sees it gone. A dormant record changes only
 * once, by the first challenge, so a second change shows a running proxy too.
 */
static void challenge(struct invitation *invitation, struct contact *contact,
                      const struct reply *found)
{
    bool has_line = rivals_is_challenged(reply_value(found));
    bool has_changed = invitation->cas != 0 && invitation->cas != cas_in_reply(found);
    invitation->cas = cas_in_reply(found);
    invitation->changes += has_changed;
    if ((invitation->is_challenged && !has_line) || (has_changed && invitation->changes > 1))
        rivals_note_running(contact, RIVAL_MEMORY_MS);
    if (!has_line || rivals_are_running(contact->fleet))
        invitation->next_at = MIN(invitation->next_at, clock_milliseconds() + LOOKING_MS);
    if (has_line)
        return;
    struct slice text = rivals_challenge_text(reply_value(found));
    store(contact, found, 0, text, on_challenged, invitation);
    free((char *)text.data);
}

static void invite(struct invitation *invitation, struct contact *contact,
                   const struct reply *found, bool is_current)
{
    const struct fleet *fleet = contact->fleet;
    uint64_t now = clock_milliseconds();
    if (contact->is_outside || record_has_server(&fleet->record, invitation->server) ||
        (is_current && now - invitation->stored_at < RENEWAL_MS))
        return;
    invitation->stored_at = now;
    /* On a server that has left, a lasting copy leads proxies with an outdated list to the fleet.
     */
    bool has_left = contact_debt(contact).counts[DEBT_LEFT] != 0;
    store(contact, found, has_left ? 0 : INVITATION_SECONDS,
          (struct slice){fleet->text.data, fleet->text.length + 2}, NULL, NULL);
}

static void on_read(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct invitation *invitation = message->context;
    struct fleet *fleet = invitation->fleet;
    invitation->is_busy = false;
    if (outcome != OUTCOME_ANSWERED || (reply != NULL && reply->kind != REPLY_VALUE))
        return;
    struct contact *contact = fleet_contact(fleet, invitation->server);
    struct record theirs = {0};
    if (contact == NULL || contact->membership != MEMBER_OF_VOTE ||
        (reply != NULL && record_parse(&theirs, reply_value(reply)) == RECORD_OF_LATER_FORMAT))
        return;
    bool is_ours = theirs.origin == fleet->record.origin;
    if (!is_ours && theirs.generation > 0)
        challenge(invitation, contact, reply);
    else if (!is_ours || theirs.generation <= fleet->record.generation)
        invite(invitation, contact, reply,
               is_ours && theirs.generation == fleet->record.generation);
    record_free(&theirs);
}

static void look(struct invitation *invitation, struct contact *contact)
{
    uint64_t now = clock_milliseconds();
    if (invitation->is_busy)
        return;
    if (invitation->server != contact->server->shared_id)
        *invitation = (struct invitation){contact->fleet, contact->server->shared_id};
    if (now < invitation->next_at)
        return;
    invitation->is_busy = true;
    invitation->next_at = now + (contact->is_outside ? LOOKING_OUTSIDE_MS : LOOKING_MS);
    contact_ask(contact, VERB_GETS, slice_of(copy_key(contact->fleet).text), 0, on_read,
                invitation);
}

void invitations_follow(struct invitations *invitations, struct fleet *fleet)
{
    size_t new_count = 0, listed = 0, outside = 0;
    CONTACTS_EACH (contact, fleet)
        new_count += contact->membership == MEMBER_OF_VOTE && !contact->is_outside;
    bool invites = fleet->vote.pool->servers.count < new_count + ENOUGH_IN_COMMON;
    CONTACTS_EACH (contact, fleet) {
        if (contact->membership != MEMBER_OF_VOTE || contact->server->state == SERVER_DOWN)
            continue;
        if (contact->is_outside && outside < MOST_INVITED)
            look(&invitations->outside[outside++], contact);
        else if (!contact->is_outside && invites && listed < MOST_INVITED)
            look(&invitations->listed[listed++], contact);
    }
}
