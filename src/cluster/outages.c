#include "cluster/outages.h"

#include <ctype.h>
#include <stdlib.h>

#include "base/clock.h"
#include "placement/hash.h"

uint64_t outages_shared_id(const struct address *address)
{
    char text[ADDRESS_TEXT_SIZE];
    size_t length = 0;
    for (; address->text[length] != '\0'; length++) {
        unsigned char byte = (unsigned char)address->text[length];
        text[length] = (char)(address->kind != ADDRESS_UNIX ? tolower(byte) : byte);
    }
    return 1 + (hash_of(HASH_XXH3, (struct slice){text, length}) >> 16);
}

void outages_init(struct outages *outages)
{
    pthread_mutex_init(&outages->mutex, NULL);
    list_init(&outages->views);
}

static struct outage_view *view_at(struct list *node)
{
    return CONTAINER_OF(node, struct outage_view, node);
}

void outages_add_view(struct outages *outages, struct outage_view *view, uint64_t fleet)
{
    *view = (struct outage_view){.fleet = fleet};
    pthread_mutex_lock(&outages->mutex);
    list_append(&outages->views, &view->node);
    pthread_mutex_unlock(&outages->mutex);
}

void outages_remove_view(struct outages *outages, struct outage_view *view)
{
    pthread_mutex_lock(&outages->mutex);
    list_remove(&view->node);
    pthread_mutex_unlock(&outages->mutex);
    free(view->places);
}

void outages_tell(struct outages *outages, struct outage_view *view, struct outage_facts facts,
                  struct outage_place *places, size_t place_count)
{
    pthread_mutex_lock(&outages->mutex);
    /* A write that still waits will ask again. */
    if (facts.newest != view->facts.newest || facts.next != view->facts.next)
        view->wants.journal = false;
    if (facts.newest != view->facts.newest) {
        view->confirmed_at = clock_milliseconds();
        view->wants.is_spent = false;
    }
    view->facts = facts;
    free(view->places);
    view->places = places;
    view->place_count = place_count;
    pthread_mutex_unlock(&outages->mutex);
}

struct outage_wants outages_wants(struct outages *outages, struct outage_view *view,
                                  struct outage_wants clears)
{
    pthread_mutex_lock(&outages->mutex);
    struct outage_wants wants = view->wants;
    view->wants.journal &= !clears.journal;
    view->wants.flush &= !clears.flush;
    view->wants.used = clears.used != 0 ? 0 : wants.used;
    pthread_mutex_unlock(&outages->mutex);
    return wants;
}

static struct outage_choice choose_in(struct outage_view *view, uint64_t place)
{
    ARRAY_EACH (known, view->places, view->wants.is_spent ? 0 : view->place_count) {
        if (known->server == place) {
            view->wants.used = view->facts.serial;
            return (struct outage_choice){view->facts.newest, known->gate_token,
                                          clock_milliseconds() - view->confirmed_at};
        }
    }
    view->wants.journal = true;
    view->wants.place = place;
    return (struct outage_choice){0};
}

struct outage_choice outages_choose(struct outages *outages, uint64_t fleet, uint64_t place)
{
    struct outage_choice choice = {0};
    pthread_mutex_lock(&outages->mutex);
    LIST_EACH (node, &outages->views) {
        if (view_at(node)->fleet == fleet)
            choice = choose_in(view_at(node), place);
    }
    pthread_mutex_unlock(&outages->mutex);
    return choice;
}

void outages_spend(struct outages *outages, uint64_t id)
{
    pthread_mutex_lock(&outages->mutex);
    LIST_EACH (node, &outages->views)
        view_at(node)->wants.is_spent |= view_at(node)->facts.newest == id;
    pthread_mutex_unlock(&outages->mutex);
}

struct outage_facts outages_facts(struct outages *outages, uint64_t fleet)
{
    struct outage_facts facts = {0};
    pthread_mutex_lock(&outages->mutex);
    LIST_EACH (node, &outages->views) {
        if (view_at(node)->fleet == fleet)
            facts = view_at(node)->facts;
    }
    pthread_mutex_unlock(&outages->mutex);
    return facts;
}

bool outages_have_fleet(struct outages *outages)
{
    pthread_mutex_lock(&outages->mutex);
    bool has_any = !list_is_empty(&outages->views);
    pthread_mutex_unlock(&outages->mutex);
    return has_any;
}

bool outages_want_flush(struct outages *outages)
{
    pthread_mutex_lock(&outages->mutex);
    bool has_any = !list_is_empty(&outages->views);
    LIST_EACH (node, &outages->views)
        view_at(node)->wants.flush = true;
    pthread_mutex_unlock(&outages->mutex);
    return has_any;
}
