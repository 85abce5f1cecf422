#include "cluster/outages.h"

#include <ctype.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/memory.h"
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
    outages->valid_until = 0;
    pthread_mutex_lock(&outages->mutex);
    list_append(&outages->views, &view->node);
    pthread_mutex_unlock(&outages->mutex);
}

void outages_remove_view(struct outages *outages, struct outage_view *view)
{
    outages_set_quarantine(outages, view, NULL);
    outages->valid_until = 0;
    pthread_mutex_lock(&outages->mutex);
    list_remove(&view->node);
    pthread_mutex_unlock(&outages->mutex);
    free(view->places);
    free(view->wants.places);
}

/* No other thread changes the list of views, or reads these times. */
void outages_set_validity(struct outages *outages, struct outage_view *view, uint64_t until)
{
    view->valid_until = until;
    LIST_EACH (node, &outages->views)
        until = MIN(until, view_at(node)->valid_until);
    outages->valid_until = MAX(until, 1);
}

void outages_tell(struct outages *outages, struct outage_view *view, struct outage_facts facts)
{
    pthread_mutex_lock(&outages->mutex);
    if (facts.newest != view->facts.newest || facts.next != view->facts.next)
        view->wants.place_count = 0;
    if (facts.newest != view->facts.newest) {
        view->confirmed_at = clock_milliseconds();
        view->place_count = 0;
    }
    view->facts = facts;
    pthread_mutex_unlock(&outages->mutex);
}

static struct outage_place *find_place(const struct outage_view *view, uint64_t server)
{
    ARRAY_EACH (place, view->places, view->place_count) {
        if (place->server == server)
            return place;
    }
    return NULL;
}

static void forget_want(struct outage_wants *wants, uint64_t place)
{
    for (size_t index = 0; index < wants->place_count; index++) {
        if (wants->places[index] == place)
            wants->places[index] = wants->places[--wants->place_count];
    }
}

void outages_add_place(struct outages *outages, struct outage_view *view, struct outage_place place)
{
    pthread_mutex_lock(&outages->mutex);
    struct outage_place *known = find_place(view, place.server);
    if (known == NULL) {
        view->places = memory_resize(view->places, view->place_count + 1, sizeof place);
        known = &view->places[view->place_count++];
    }
    *known = place;
    forget_want(&view->wants, place.server);
    pthread_mutex_unlock(&outages->mutex);
}

void outages_set_quarantine(struct outages *outages, struct outage_view *view,
                            struct quarantine *quarantine)
{
    pthread_mutex_lock(&outages->mutex);
    struct quarantine *old = view->quarantine;
    view->quarantine = quarantine;
    outages->quarantines += (quarantine != NULL) - (old != NULL);
    outages->quarantines_begun += quarantine != NULL;
    pthread_mutex_unlock(&outages->mutex);
    quarantine_free(old);
}

size_t outages_take_wanted_places(struct outages *outages, struct outage_view *view,
                                  uint64_t out[MOST_WANTED_PLACES])
{
    pthread_mutex_lock(&outages->mutex);
    size_t count = view->wants.place_count;
    for (size_t index = 0; index < count; index++)
        out[index] = view->wants.places[index];
    view->wants.place_count = 0;
    pthread_mutex_unlock(&outages->mutex);
    return count;
}

bool outages_take_wanted_flush(struct outages *outages, struct outage_view *view)
{
    pthread_mutex_lock(&outages->mutex);
    bool is_wanted = view->wants.flush;
    view->wants.flush = false;
    pthread_mutex_unlock(&outages->mutex);
    return is_wanted;
}

bool outages_await_repair(struct outages *outages, struct outage_view *view, uint64_t serial)
{
    pthread_mutex_lock(&outages->mutex);
    bool awaits = view->wants.flush || view->wants.used > serial;
    pthread_mutex_unlock(&outages->mutex);
    return awaits;
}

void outages_forget(struct outages *outages, struct outage_view *view)
{
    outages_tell(outages, view, (struct outage_facts){0});
    pthread_mutex_lock(&outages->mutex);
    view->wants.used = 0;
    pthread_mutex_unlock(&outages->mutex);
}

static struct outage_choice choose_in(struct outage_view *view, uint64_t place, bool needs_journal)
{
    const struct outage_place *known = find_place(view, place);
    if (known != NULL && (known->has_journal || !needs_journal)) {
        view->wants.used = view->facts.serial;
        uint64_t age = MAX(clock_milliseconds() - view->confirmed_at,
                           view->facts.others == OTHERS_HAVE_LEFT ? FLEET_NOTICE_MS : 0);
        return (struct outage_choice){view->facts.newest, known->gate_token, age};
    }
    forget_want(&view->wants, place);
    if (view->wants.places == NULL)
        view->wants.places = memory_zeroed(MOST_WANTED_PLACES, sizeof *view->wants.places);
    if (view->wants.place_count < MOST_WANTED_PLACES)
        view->wants.places[view->wants.place_count++] = place;
    return (struct outage_choice){0};
}

struct outage_choice outages_choose(struct outages *outages, uint64_t fleet, uint64_t place,
                                    bool needs_journal)
{
    struct outage_choice choice = {.is_needless = true};
    pthread_mutex_lock(&outages->mutex);
    LIST_EACH (node, &outages->views) {
        if (view_at(node)->fleet == fleet)
            choice = choose_in(view_at(node), place, needs_journal);
    }
    pthread_mutex_unlock(&outages->mutex);
    return choice;
}

void outages_drop_place(struct outages *outages, struct outage_choice choice, uint64_t place)
{
    pthread_mutex_lock(&outages->mutex);
    LIST_EACH (node, &outages->views) {
        struct outage_view *view = view_at(node);
        struct outage_place *known = find_place(view, place);
        if (view->facts.newest == choice.id && known != NULL &&
            known->gate_token == choice.gate_token)
            *known = view->places[--view->place_count];
    }
    pthread_mutex_unlock(&outages->mutex);
}

uint64_t outages_quarantine_mark(struct outages *outages, uint64_t fleet, struct slice key)
{
    uint64_t mark = 0;
    pthread_mutex_lock(&outages->mutex);
    LIST_EACH (node, &outages->views) {
        const struct outage_view *view = view_at(node);
        if (view->fleet == fleet && view->quarantine != NULL &&
            quarantine_covers(view->quarantine, key))
            mark = view->quarantine->mark;
    }
    pthread_mutex_unlock(&outages->mutex);
    return mark;
}

struct outage_facts outages_facts(struct outages *outages, uint64_t fleet)
{
    struct outage_facts facts = {0};
    pthread_mutex_lock(&outages->mutex);
    LIST_EACH (node, &outages->views) {
        const struct outage_view *view = view_at(node);
        if (view->fleet != fleet)
            continue;
        facts = view->facts;
        facts.is_behind |= view->found_gate != 0 && view->found_gate == facts.next &&
                           clock_milliseconds() - view->found_gate_at < FLEET_NOTICE_MS;
    }
    pthread_mutex_unlock(&outages->mutex);
    return facts;
}

void outages_note_gate(struct outages *outages, uint64_t fleet, uint64_t outage)
{
    pthread_mutex_lock(&outages->mutex);
    LIST_EACH (node, &outages->views) {
        if (view_at(node)->fleet == fleet) {
            view_at(node)->found_gate = outage;
            view_at(node)->found_gate_at = clock_milliseconds();
        }
    }
    pthread_mutex_unlock(&outages->mutex);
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
