#include "migration/key_dump.h"

#include <stdlib.h>

#include "backend/own_commands.h"
#include "backend/vetting.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "cluster/holders.h"
#include "protocol/cas.h"

#define LARGEST_DUMP (32 * MIB)
#define LONGEST_RANGE (LARGEST_DUMP / 2)
/* Keys with one destination are moved together, which makes for fewer and larger writes. */
#define GROUPS 16

/* A record is this, unaligned, and then the key. */
struct __attribute__((packed)) record_header {
    uint64_t cas;
    uint32_t size;
    int32_t exptime;
    pool_scope scope;
    uint8_t group;
    uint8_t key_length;
    bool stays;
};

static struct record_header header_at(const struct key_dump *dump, size_t offset)
{
    struct record_header header;
    memcpy(&header, dump->records + offset, sizeof header);
    return header;
}

static uint64_t range_hash(struct slice key)
{
    return (uint32_t)hash_of(HASH_XXH3, key);
}

bool key_dump_next(struct key_dump *dump, struct dumped_item *item)
{
    for (; dump->group < GROUPS; dump->group++, dump->offset = 0) {
        while (dump->offset < dump->length) {
            struct record_header header = header_at(dump, dump->offset);
            const char *start = dump->records + dump->offset;
            dump->offset += sizeof header + header.key_length;
            if (header.group == dump->group) {
                *item = (struct dumped_item){{start + sizeof header, header.key_length},
                                             header.cas,
                                             header.size,
                                             header.exptime};
                dump->scope = header.scope;
                dump->given++;
                return true;
            }
        }
    }
    return false;
}

static void record(struct key_dump *dump, const struct dumped_item *item, uint32_t destination,
                   bool stays)
{
    struct record_header header = {item->cas,   item->size,           item->exptime,
                                   dump->scope, destination % GROUPS, (uint8_t)item->key.length,
                                   stays};
    size_t size = sizeof header + item->key.length;
    if (dump->length + size > LARGEST_DUMP)
        return;
    if (dump->length + size > dump->capacity) {
        dump->capacity = dump->capacity > 0 ? 2 * dump->capacity : 64 * KIB;
        dump->records = memory_resize(dump->records, dump->capacity, 1);
    }
    slice_put(mempcpy(dump->records + dump->length, &header, sizeof header), item->key);
    dump->length += size;
    dump->staying_length += stays ? size : 0;
}

/* Drops the records of the keys that the range no longer has. */
static void narrow(struct key_dump *dump, uint64_t range_end)
{
    size_t kept = 0;
    for (size_t offset = 0, size; offset < dump->length; offset += size) {
        struct record_header header = header_at(dump, offset);
        struct slice key = {dump->records + offset + sizeof header, header.key_length};
        size = sizeof header + key.length;
        if (header.stays && range_hash(key) >= range_end)
            continue;
        memmove(dump->records + kept, dump->records + offset, size);
        kept += size;
    }
    dump->staying_length -= dump->length - kept;
    dump->length = kept;
    dump->range_end = range_end;
}

/* One key may take more than the range's length, since there would be no progress otherwise. */
static void fit_range(struct key_dump *dump)
{
    uint64_t limit =
        dump->range_length > 0 ? MIN(dump->range_length, LONGEST_RANGE) : LONGEST_RANGE;
    limit = MAX(limit, sizeof(struct record_header) + KEY_MAX_LENGTH);
    while (dump->staying_length > limit && dump->range_end - dump->range_start > 1)
        narrow(dump, dump->range_end - (dump->range_end - dump->range_start + 3) / 4);
}

static size_t count_new_replicas(const struct holders *holders, const struct topology *topology,
                                 const struct holder *except, bool are_live)
{
    size_t count = 0;
    HOLDERS_EACH (holder, holders)
        count += holder != except && holder->is_live == are_live &&
                 holder_is_new_replica(holder, topology);
    return count;
}

static void tally(struct key_dump *dump, uint64_t size, bool is_stuck)
{
    dump->keys++;
    dump->bytes += size;
    dump->stuck += is_stuck;
}

/* While a new replica is down no range can be completed, so none is begun. */
static void add_staying(struct key_dump *dump, const struct dumped_item *item, uint32_t destination,
                        bool is_stuck)
{
    uint64_t hash = range_hash(item->key);
    if (hash < dump->range_start)
        return;
    tally(dump, item->size, is_stuck);
    dump->has_staying = true;
    if (is_stuck && dump->range_end > dump->range_start)
        narrow(dump, dump->range_start);
    if (hash >= dump->range_end)
        return;
    record(dump, item, destination, true);
    fit_range(dump);
}

/* With replicas, they leave room for a range and for the key that overfills it. */
static void add_leaving(struct key_dump *dump, const struct topology *topology,
                        const struct dumped_item *item, uint32_t destination, bool is_stuck)
{
    tally(dump, item->size, is_stuck);
    bool has_room = !topology->has_replicas ||
                    dump->length - dump->staying_length + KIB < LARGEST_DUMP - LONGEST_RANGE;
    if (!is_stuck && has_room)
        record(dump, item, destination, false);
}

static void consider_for_refill(struct key_dump *dump, const struct holders *holders,
                                const struct holder *here, const struct dumped_item *item)
{
    if (here->role != ROLE_REPLICA || !pool_refills(holders->pool))
        return;
    HOLDERS_EACH (holder, holders) {
        if (holder != here && holder->role == ROLE_REPLICA && holder->server->fill.is_target) {
            add_staying(dump, item, holder->server->id, false);
            return;
        }
    }
}

/* The marks of the server that is being dumped, as they were before that. */
struct marks {
    struct known_mark {
        struct fleet_key key;
        uint64_t cas;
    } * items;
    size_t count;
};

static uint64_t look_up(void *context, struct slice key)
{
    const struct marks *marks = context;
    ARRAY_EACH (mark, marks->items, marks->count) {
        if (slice_equal(key, slice_of(mark->key.text)))
            return mark->cas;
    }
    return 0;
}

/* Once its ring is no longer new, such an item would be served. Moving the key deletes it. */
static bool is_outdated_gain(const struct holders *holders, struct holder here, uint64_t cas,
                             struct marks *marks)
{
    here.quarantine_mark = 0;
    return here.role == ROLE_REPLICA && here.replica_mark != 0 && here.needs_vetting &&
           !vetting_trusts(holders, &here, cas, look_up, marks);
}

/* A key that no layout put here is somebody else's, or of unknown age, and is left alone. */
static void consider(struct key_dump *dump, const struct topology *topology,
                     const struct dumped_item *item, struct marks *marks)
{
    struct slice key = item->key;
    if (slice_starts_with(key, SLICE(OWN_KEY_PREFIX)))
        return;
    struct holders holders;
    holders_find(&holders, topology, dump->scope, key);
    const struct holder *here = holders_get(&holders, dump->source);
    if (here == NULL)
        return;
    if (dump->is_for_refill)
        consider_for_refill(dump, &holders, here, item);
    bool is_outdated = !dump->is_for_refill && is_outdated_gain(&holders, *here, item->cas, marks);
    if (is_outdated)
        add_leaving(dump, topology, item, here->server->id, false);
    if (dump->is_for_refill || is_outdated || !here->is_former)
        return;
    bool misses_new_replica = count_new_replicas(&holders, topology, here, false) > 0;
    bool has_new_replica =
        misses_new_replica || count_new_replicas(&holders, topology, here, true) > 0;
    uint32_t destination = holders.list[0].server->id;
    /* A copy on a server that is a stand-in under every layout is looked after by hints. */
    bool leaves = here->role == ROLE_LEFTOVER ? !holders_is_alias(&holders, here)
                                              : has_new_replica || here->former_replica_count > 0;
    bool is_behind = holders.pool->fleet != NULL &&
                     outages_facts(&here->server->outages, holders.pool->fleet_id).is_behind;
    if (here->role == ROLE_REPLICA && has_new_replica)
        add_staying(dump, item, destination, misses_new_replica || is_behind);
    else if (here->role != ROLE_REPLICA && leaves)
        add_leaving(dump, topology, item, destination, holders.is_degraded || is_behind);
}

struct reading {
    struct key_dump *dump;
    const struct topology *topology;
    const struct topology_server *source;
    struct lease *lease;
    struct marks marks;
    unsigned walks;       /* Those that have ended. */
    struct numbers found; /* The hashes of the keys that they have recorded, in order. */
};

/* A later walk only adds the keys of the range that the earlier ones have missed. */
static bool is_news(const struct reading *reading, struct slice key)
{
    uint64_t hash = range_hash(key);
    return hash >= reading->dump->range_start && hash < reading->dump->range_end &&
           !numbers_have(reading->found, hash_of(HASH_XXH3, key));
}

static void note_walk(struct reading *reading)
{
    struct key_dump rest = *reading->dump;
    reading->walks++;
    reading->found.count = 0;
    for (struct dumped_item item; key_dump_next(&rest, &item);)
        numbers_add(&reading->found, hash_of(HASH_XXH3, item.key));
    numbers_sort(reading->found);
}

static bool keeps_waiting(void *context)
{
    struct reading *reading = context;
    lease_keep_alive(reading->lease);
    return !*reading->lease->sync.cancelled &&
           server_state_takes_requests(reading->dump->source->state);
}

static void visit(void *context, const struct dumped_item *item, struct slice line)
{
    struct reading *reading = context;
    if (reading->walks > 0 && !is_news(reading, item->key))
        return;
    reading->dump->lines++;
    ARRAY_EACH (scope, reading->source->scopes, reading->source->scope_count) {
        reading->dump->scope = *scope;
        consider(reading->dump, reading->topology, item, &reading->marks);
    }
}

static void on_mark(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct known_mark *mark = message->context;
    mark->cas = vetting_mark_in(reply);
}

static bool read_marks(struct reading *reading)
{
    const struct topology *topology = reading->topology;
    struct sync_connection *sync = &reading->lease->sync;
    struct marks *marks = &reading->marks;
    marks->items = memory_zeroed(topology->others.new_ring_count + topology->server_count,
                                 sizeof *marks->items);
    ARRAY_EACH (ring, topology->others.new_rings, topology->others.new_ring_count)
        marks->items[marks->count++].key = fleet_key("mark", ring->mark);
    ARRAY_EACH (entry, topology->servers, topology->server_count) {
        marks->items[marks->count].key = vetting_outage_mark(entry->server, entry->pool->fleet_id);
        bool is_passed_over = !server_state_takes_requests(entry->server->state) ||
                              topology_hands_back(topology, entry->server);
        marks->count += is_passed_over && marks->items[marks->count].key.text[0] != '\0';
    }
    ARRAY_EACH (mark, marks->items, marks->count)
        sync_send(sync, own_classic(&sync->loop.blocks, VERB_GETS, slice_of(mark->key.text), 0, 0),
                  on_mark, mark);
    return sync_wait(sync);
}

enum key_dump_status key_dump_read(struct key_dump *dump, const struct topology *topology,
                                   struct lease *lease, struct problem *problem)
{
    struct reading reading = {dump, topology, topology_entry_of(topology, dump->source), lease};
    struct dump_reader reader = {dump->source, dump->walks_lru, lease->sync.timeout,
                                 visit,        keeps_waiting,   &reading};
    enum key_dump_status status = DUMP_FAILED;
    dump->range_end = ALL_HASHES;
    if (dump->is_for_refill || topology->others.new_ring_count == 0 || read_marks(&reading))
        status = dump_reader_run(&reader, problem);
    else
        *problem = lease->sync.problem;
    /* The mover dumps again until nothing is left, so it needs no range unless some key stays. */
    if (!dump->has_staying && !dump->is_for_refill)
        dump->range_end = dump->range_start;
    /* No later dump shows which of the keys that stay were missed. */
    while (status == DUMP_COMPLETE && dump->walks_lru && dump->range_end > dump->range_start &&
           reading.walks + 1 < LRU_WALKS) {
        note_walk(&reading);
        status = dump_reader_run(&reader, problem);
    }
    numbers_free(&reading.found);
    free(reading.marks.items);
    return status;
}
