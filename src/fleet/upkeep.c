#include "fleet/upkeep.h"

#include "fleet/directory.h"

#define OFFER_MS SECOND_MS
#define CLAIM_SECONDS 2

static void on_index(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct slice index = reply_value_if_hit(reply);
    journal_take_index_token(&index);
    for (uint64_t segment; journal_take_segment(&index, &segment);)
        contact_ask(message->context, VERB_TOUCH, FLEET_KEY("segment", segment), JOURNAL_SECONDS,
                    NULL, NULL);
}

static void on_directory(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct contact *place = message->context;
    struct numbers directory = directory_parse(reply);
    LISTINGS_EACH (listing, directory) {
        struct debt debt = record_debt(&place->fleet->record, listing[LISTING_SERVER]);
        uint64_t outage = fleet_item_id(place->fleet, debt.server, listing[LISTING_SERIAL]);
        if (listing[LISTING_SERIAL] <= debt.replayed)
            continue;
        contact_ask(place, VERB_GET, FLEET_KEY("gate", outage), 0, NULL, NULL);
        contact_ask(place, VERB_GET, FLEET_KEY("index", outage), 0, on_index, place);
    }
    numbers_free(&directory);
}

static void on_claimed(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct fleet *fleet = message->context;
    if (reply == NULL || reply->kind == REPLY_NOT_STORED)
        return;
    CONTACTS_EACH (place, fleet) {
        if (contact_is_member(place) && !place->is_slow && place->server->state == SERVER_UP)
            contact_ask(place, VERB_GET, slice_of(directory_key(fleet, fleet->record.origin).text),
                        0, on_directory, place);
    }
}

void upkeep_follow(struct fleet *fleet)
{
    uint64_t now = clock_milliseconds();
    if (now - fleet->upkeep_at < OFFER_MS)
        return;
    uint64_t stores = cluster_total(fleet->recovery->cluster, COUNTER_STORES);
    bool is_idle = stores == fleet->upkeep_stores, has_long_outage = false;
    struct contact *anchor = NULL;
    fleet->upkeep_at = now;
    fleet->upkeep_stores = stores;
    CONTACTS_EACH (contact, fleet) {
        has_long_outage |= contact_debt(contact).deserted_at != 0;
        anchor = anchor == NULL && contact->is_anchor && !contact->is_slow ? contact : anchor;
    }
    if (has_long_outage && !is_idle && anchor != NULL)
        contact_ask(anchor, VERB_ADD, FLEET_KEY("upkeep", fleet_item_id(fleet, 0, 0)),
                    CLAIM_SECONDS, on_claimed, fleet);
}
