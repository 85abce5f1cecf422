#include "client/offer.h"

/* The proxy takes odd input as this release does, whatever the servers run. */
#define HIGHEST_OFFER RELEASE_NUMBER(1, 6, 18)
#define OFFER_WITHOUT_SERVERS RELEASE_NUMBER(1, 5, 16)
#define PATIENCE_AT_START_MS 300
#define REFRESH_MS 100

static const struct offer *find(struct client *client)
{
    const struct topology *topology = client->thread->topology;
    struct offer *offer = &client->owner->offer;
    uint64_t now = clock_coarse_milliseconds();
    if (offer->is_complete && offer->scope == client->scope &&
        offer->topology_version == topology->version && now - offer->found_at < REFRESH_MS)
        return offer;
    *offer = (struct offer){client->scope, topology->version, now, UINT64_MAX, true};
    ARRAY_EACH (entry, topology->servers, topology->server_count) {
        if (!topology_server_is_in_scope(entry, client->scope->id))
            continue;
        if (server_is_known(entry->server)) {
            struct release release = server_release_of(entry->server);
            offer->number = MIN(offer->number, release_promise(&release));
        } else if (server_state_takes_requests(entry->server->state)) {
            offer->is_complete = false;
        }
    }
    offer->number =
        offer->number != UINT64_MAX ? MIN(offer->number, HIGHEST_OFFER) : OFFER_WITHOUT_SERVERS;
    return offer;
}

bool offer_is_known(struct client *client)
{
    return clock_milliseconds() - client->thread->cluster->started >= PATIENCE_AT_START_MS ||
           find(client)->is_complete;
}

struct release_text offer_version(struct client *client)
{
    return release_number_text(find(client)->number);
}

bool offer_has_meta(struct client *client)
{
    const struct offer *offer = find(client);
    return offer->is_complete && offer->number >= FIRST_WITH_META_SET;
}
