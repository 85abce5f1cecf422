#include "record/record.h"

#include <stdlib.h>

#include "cluster/outages.h"
#include "config/ring.h"

#define MOST_DEPARTED 64
/* No server has this id. */
#define NOTICES_ID 1

void record_free(struct record *record)
{
    ARRAY_EACH (ring, record->rings, RING_COUNT)
        free(ring->text);
    free(record->debts);
    free(record->notes);
    free(record->addresses);
    *record = (struct record){0};
}

/* Sorted arrays */

static int compare_notes(const void *left, const void *right)
{
    const struct outage_note *ours = left, *theirs = right;
    return ours->server != theirs->server   ? numbers_compare(&ours->server, &theirs->server)
           : ours->serial != theirs->serial ? numbers_compare(&ours->serial, &theirs->serial)
           : ours->value != theirs->value   ? numbers_compare(&ours->value, &theirs->value)
                                            : numbers_compare(&ours->kind, &theirs->kind);
}

/* The one that stands comes first among those of its server. */
static int compare_addresses(const void *left, const void *right)
{
    const struct server_address *ours = left, *theirs = right;
    return ours->server != theirs->server   ? numbers_compare(&ours->server, &theirs->server)
           : ours->serial != theirs->serial ? numbers_compare(&theirs->serial, &ours->serial)
                                            : strcmp(address_of_endpoint(&ours->endpoint).text,
                                                     address_of_endpoint(&theirs->endpoint).text);
}

static void sort(void *items, size_t count, size_t size, int (*compare)(const void *, const void *))
{
    if (count > 1)
        qsort(items, count, size, compare);
}

struct numbers record_servers(const struct record *record, size_t first, size_t count)
{
    struct numbers ids = {0};
    ARRAY_EACH (ring, record->rings + first, count) {
        struct slice text = slice_of(ring->text != NULL ? ring->text : "");
        for (struct address address; ring_next_server(&text, &address);)
            numbers_add(&ids, outages_shared_id(&address));
    }
    numbers_sort(ids);
    return ids;
}

bool record_has_server(const struct record *record, uint64_t server)
{
    struct numbers ids = record_servers(record, 0, RING_COUNT);
    bool has = numbers_have(ids, server);
    free(ids.items);
    return has;
}

static struct debt *find_debt(const struct record *record, uint64_t server)
{
    return record->debt_count > 0 ? bsearch(&server, record->debts, record->debt_count,
                                            sizeof *record->debts, numbers_compare)
                                  : NULL;
}

struct debt record_debt(const struct record *record, uint64_t server)
{
    const struct debt *debt = find_debt(record, server);
    return debt != NULL ? *debt : (struct debt){server};
}

void record_add_debt(struct record *record, struct debt debt)
{
    record->debts = memory_grow(record->debts, record->debt_count, sizeof debt);
    record->debts[record->debt_count++] = debt;
}

void record_raise(struct record *record, uint64_t server, enum debt_count count, uint64_t value)
{
    struct debt debt = {server};
    debt.counts[count] = MIN(value, RECORD_LARGEST_NUMBER);
    record_add_debt(record, debt);
}

void record_add_note(struct record *record, struct outage_note note)
{
    record->notes = memory_grow(record->notes, record->note_count, sizeof note);
    record->notes[record->note_count++] = note;
}

struct server_address record_address(const struct record *record, uint64_t server)
{
    const struct server_address *address =
        record->address_count > 0 ? bsearch(&server, record->addresses, record->address_count,
                                            sizeof *address, numbers_compare)
                                  : NULL;
    return address != NULL ? *address : (struct server_address){server};
}

void record_add_address(struct record *record, struct server_address address)
{
    address.serial = MIN(address.serial, RECORD_LARGEST_NUMBER);
    record->addresses = memory_grow(record->addresses, record->address_count, sizeof address);
    record->addresses[record->address_count++] = address;
}

/* Tidying */

static void drop_old_addresses(struct record *record, struct numbers members)
{
    size_t kept = 0;
    sort(record->addresses, record->address_count, sizeof *record->addresses, compare_addresses);
    ARRAY_EACH (address, record->addresses, record->address_count) {
        if (numbers_have(members, address->server) &&
            (kept == 0 || record->addresses[kept - 1].server != address->server))
            record->addresses[kept++] = *address;
    }
    record->address_count = kept;
}

static void join_debts(struct record *record)
{
    size_t kept = 0;
    sort(record->debts, record->debt_count, sizeof *record->debts, numbers_compare);
    ARRAY_EACH (debt, record->debts, record->debt_count) {
        if (kept == 0 || record->debts[kept - 1].server != debt->server)
            record->debts[kept++] = *debt;
        uint64_t *counts = record->debts[kept - 1].counts;
        for (size_t count = 0; count < DEBT_COUNTS; count++)
            counts[count] = MAX(counts[count], debt->counts[count]);
    }
    record->debt_count = kept;
}

/* Those that must be flushed if they are put back come first, and then the latest to leave. */
static int compare_departed(const void *left, const void *right)
{
    const struct debt *ours = left, *theirs = right;
    int order = (int)debt_is_owed(*theirs) - (int)debt_is_owed(*ours);
    order =
        order != 0 ? order : numbers_compare(&theirs->counts[DEBT_LEFT], &ours->counts[DEBT_LEFT]);
    return order != 0 ? order : numbers_compare(left, right);
}

static void drop_departed(struct record *record)
{
    struct numbers members = record_servers(record, 0, RING_COUNT);
    struct debt *departed = memory_zeroed(record->debt_count, sizeof *departed);
    size_t kept = 0, count = 0;
    ARRAY_EACH (debt, record->debts, record->debt_count) {
        if (numbers_have(members, debt->server))
            record->debts[kept++] = *debt;
        else if (debt->counts[DEBT_LEFT] > 0)
            departed[count++] = *debt;
    }
    sort(departed, count, sizeof *departed, compare_departed);
    ARRAY_EACH (debt, departed, MIN(count, MOST_DEPARTED))
        record->debts[kept++] = *debt;
    record->debt_count = kept;
    sort(record->debts, kept, sizeof *record->debts, numbers_compare);
    drop_old_addresses(record, members);
    free(departed);
    free(members.items);
}

static void take_note(struct debt *debt, const struct outage_note *note)
{
    uint64_t stamp = note->value + note->kind - NOTE_DESERTED;
    if (note->kind == NOTE_OPENED) {
        debt->opened_at = debt->opened_at != 0 ? MIN(debt->opened_at, note->value) : note->value;
        debt->is_stamped |= note->serial == debt->counts[DEBT_OPENED];
    } else if (note->kind >= NOTE_DESERTED && note->kind < NOTE_JOURNAL) {
        debt->deserted_at = debt->deserted_at != 0 ? MIN(debt->deserted_at, stamp) : stamp;
    }
}

/* Two sweeps of one outage are each complete, so either's quarantine may stand. */
static void tidy_notes(struct record *record)
{
    size_t kept = 0;
    sort(record->notes, record->note_count, sizeof *record->notes, compare_notes);
    ARRAY_EACH (debt, record->debts, record->debt_count) {
        debt->replayed = debt->counts[DEBT_CLOSED];
        debt->quarantine = debt->opened_at = debt->deserted_at = 0;
        debt->is_stamped = false;
    }
    ARRAY_EACH (note, record->notes, record->note_count) {
        struct debt *debt = find_debt(record, note->server);
        if (debt != NULL && note->kind == NOTE_REPLAYED && note->value != 0 &&
            note->serial > debt->replayed && note->serial <= debt->counts[DEBT_OPENED]) {
            debt->replayed = note->serial;
            debt->quarantine = note->value;
        }
    }
    ARRAY_EACH (note, record->notes, record->note_count) {
        struct debt *debt = find_debt(record, note->server);
        if (debt == NULL || (kept > 0 && compare_notes(&record->notes[kept - 1], note) == 0))
            continue;
        bool is_open = note->serial > debt->replayed && note->serial <= debt->counts[DEBT_OPENED];
        if (is_open)
            take_note(debt, note);
        if (is_open || (note->kind == NOTE_REPLAYED && note->serial == debt->replayed &&
                        note->value == debt->quarantine && note->value != 0))
            record->notes[kept++] = *note;
    }
    record->note_count = kept;
}

void record_tidy(struct record *record)
{
    join_debts(record);
    drop_departed(record);
    tidy_notes(record);
}

uint64_t record_clock(const struct record *record)
{
    uint32_t outages = 0;
    ARRAY_EACH (debt, record->debts, record->debt_count)
        outages += (uint32_t)debt->counts[DEBT_OPENED];
    return record->generation << 32 | outages;
}

void record_owe_flush(struct record *record, uint64_t server, uint64_t least)
{
    record_tidy(record);
    uint64_t count = MAX(record_debt(record, server).counts[DEBT_FLUSH_OWED] + 1, least);
    record_raise(record, server, DEBT_FLUSH_OWED, count);
    record_raise(record, server, DEBT_FLUSH_VITAL, count);
    record_tidy(record);
}

/* Notices */

uint64_t record_notice(const struct record *record, enum notice notice)
{
    return record_debt(record, NOTICES_ID).counts[notice];
}

/* Of the servers that have left, those are kept first that are owed a flush and left last. */
void record_raise_notice(struct record *record, enum notice notice, uint64_t value)
{
    record_raise(record, NOTICES_ID, (enum debt_count)notice, value);
    record_raise(record, NOTICES_ID, DEBT_FLUSH_OWED, 1);
    record_raise(record, NOTICES_ID, DEBT_LEFT, RECORD_LARGEST_NUMBER);
    record_tidy(record);
}

/* Merging */

/* Two proxies can take different steps from one generation, and either may stand. */
static int compare_rings(const struct record *ours, const struct record *theirs)
{
    int order = numbers_compare(&ours->generation, &theirs->generation);
    for (size_t index = 0; order == 0 && index < RING_COUNT; index++) {
        order = numbers_compare(&ours->rings[index].id, &theirs->rings[index].id);
        if (order == 0 && ours->rings[index].id != 0)
            order = strcmp(ours->rings[index].text, theirs->rings[index].text);
    }
    return order;
}

static int compare_proposals(const struct proposal *ours, const struct proposal *theirs)
{
    return ours->serial != theirs->serial ? numbers_compare(&ours->serial, &theirs->serial)
           : ours->ring != theirs->ring   ? numbers_compare(&ours->ring, &theirs->ring)
                                          : strcmp(ours->proxy, theirs->proxy);
}

void record_merge(struct record *record, struct record *other)
{
    bool takes_rings = compare_rings(record, other) < 0;
    for (size_t index = 0; takes_rings && index < RING_COUNT; index++) {
        struct ring_text ring = record->rings[index];
        record->rings[index] = other->rings[index];
        other->rings[index] = ring;
    }
    record->generation = MAX(record->generation, other->generation);
    if (compare_proposals(&record->proposal, &other->proposal) < 0)
        record->proposal = other->proposal;
    ARRAY_EACH (debt, other->debts, other->debt_count)
        record_add_debt(record, *debt);
    ARRAY_EACH (note, other->notes, other->note_count)
        record_add_note(record, *note);
    ARRAY_EACH (address, other->addresses, other->address_count)
        record_add_address(record, *address);
    record_free(other);
    record_tidy(record);
}
