#include "migration/key_dump.h"

#include <stdlib.h>

#include "backend/own_commands.h"
#include "backend/vetting.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "cluster/holders.h"
#include "protocol/cas.h"

#define LARGEST_DUMP (32 * MIB)
#define RANGE_LENGTH (LARGEST_DUMP / 3)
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
};

bool key_dump_next(struct key_dump *dump, struct dumped_item *item)
{
    for (; dump->group < GROUPS; dump->group++, dump->offset = 0) {
        while (dump->offset < dump->length) {
            struct record_header header;
            const char *start = dump->records + dump->offset;
            memcpy(&header, start, sizeof header);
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

static bool record(struct key_dump *dump, const struct dumped_item *item, uint32_t destination,
                   size_t limit)
{
    struct record_header header = {item->cas,   item->size,           item->exptime,
                                   dump->scope, destination % GROUPS, (uint8_t)item->key.length};
    size_t end = dump->length + sizeof header + item->key.length;
    if (end > limit)
        return false;
    if (end > dump->capacity) {
        dump->capacity = dump->capacity > 0 ? 2 * dump->capacity : 64 * KIB;
        dump->records = memory_resize(dump->records, dump->capacity, 1);
    }
    slice_put(mempcpy(dump->records + dump->length, &header, sizeof header), item->key);
    dump->length = end;
    return true;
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

static void add_staying(struct key_dump *dump, const struct dumped_item *item, uint32_t destination,
                        bool is_stuck)
{
    uint64_t hash = (uint32_t)hash_of(HASH_XXH3, item->key);
    if (hash < dump->range.start)
        return;
    tally(dump, item->size, is_stuck);
    dump->staying_length += sizeof(struct record_header) + item->key.length;
    dump->range_must_wait |= is_stuck;
    if (!is_stuck && hash - dump->range.start < dump->range.width)
        dump->range_is_cut_short |= !record(dump, item, destination, LARGEST_DUMP);
}

static void add_leaving(struct key_dump *dump, const struct dumped_item *item, uint32_t destination,
                        bool is_stuck)
{
    tally(dump, item->size, is_stuck);
    if (!is_stuck)
        record(dump, item, destination, dump->range.width > 0 ? LARGEST_DUMP / 2 : LARGEST_DUMP);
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
    struct holders holders;
    holders_find(&holders, topology, dump->scope, key);
    const struct holder *here = holders_get(&holders, dump->source);
    if (here == NULL || slice_starts_with(key, SLICE(OWN_KEY_PREFIX)))
        return;
    if (dump->is_for_refill)
        consider_for_refill(dump, &holders, here, item);
    bool is_outdated = !dump->is_for_refill && is_outdated_gain(&holders, *here, item->cas, marks);
    if (is_outdated)
        add_leaving(dump, item, here->server->id, false);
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
        add_leaving(dump, item, destination, holders.is_degraded || is_behind);
}

static uint64_t range_length(const struct key_dump *dump)
{
    return dump->range_length > 0 ? MIN(dump->range_length, RANGE_LENGTH) : RANGE_LENGTH;
}

struct hash_range key_dump_next_range(const struct key_dump *dump, bool is_moved)
{
    struct hash_range range = dump->range;
    if (dump->range_must_wait || dump->staying_length == 0)
        return (struct hash_range){range.start};
    uint64_t ranges = 1 + dump->staying_length / range_length(dump);
    uint64_t width = (ALL_HASHES - range.start + ranges - 1) / ranges;
    range.start += is_moved && !dump->range_is_cut_short ? range.width : 0;
    range.width = MIN(width, ALL_HASHES - range.start);
    return range;
}

bool key_dump_is_oversized(const struct key_dump *dump)
{
    return dump->length > 2 * range_length(dump);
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
    const struct hash_range *range = &reading->dump->range;
    uint64_t hash = hash_of(HASH_XXH3, key);
    return (uint32_t)hash - range->start < range->width && !numbers_have(reading->found, hash);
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
    if (dump->is_for_refill || topology->others.new_ring_count == 0 || read_marks(&reading))
        status = dump_reader_run(&reader, problem);
    else
        *problem = lease->sync.problem;
    /* No later dump shows which of the keys that stay were missed. */
    while (status == DUMP_COMPLETE && dump->walks_lru && dump->range.width > 0 &&
           reading.walks + 1 < LRU_WALKS && !dump->range_is_cut_short &&
           !(dump->is_for_refill && key_dump_is_oversized(dump))) {
        note_walk(&reading);
        status = dump_reader_run(&reader, problem);
    }
    numbers_free(&reading.found);
    free(reading.marks.items);
    return status;
}
