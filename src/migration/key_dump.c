#include "migration/key_dump.h"

#include "base/log.h"
#include "base/memory.h"
#include "cluster/holders.h"
#include "net/line_stream.h"
#include "protocol/login.h"

#define LARGEST_DUMP (32 * MIB)
#define RANGE_LENGTH (LARGEST_DUMP / 3)
/* A crawler that is short of CPU, or told to sleep, takes long to fill its first buffer. */
#define SILENCE_MS (2 * MINUTE_MS)
/* Keys with one destination are moved together, which makes for fewer and larger writes. */
#define GROUPS 16

/* A record is this, unaligned, and then the key. */
struct __attribute__((packed)) record_header {
    uint64_t cas;
    uint32_t size;
    int32_t exptime;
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
    struct record_header header = {item->cas, item->size, item->exptime, destination % GROUPS,
                                   (uint8_t)item->key.length};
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

/* A key that no layout put here is somebody else's, or of unknown age, and is left alone. */
static void consider(struct key_dump *dump, const struct topology *topology,
                     const struct dumped_item *item)
{
    struct slice key = item->key;
    struct holders holders;
    holders_find(&holders, topology, key);
    const struct holder *here = holders_get(&holders, dump->source);
    if (here == NULL || slice_starts_with(key, SLICE(OWN_KEY_PREFIX)))
        return;
    if (dump->is_for_refill)
        consider_for_refill(dump, &holders, here, item);
    if (dump->is_for_refill || !here->is_former)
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

struct hash_range key_dump_next_range(const struct key_dump *dump, bool is_moved)
{
    struct hash_range range = dump->range;
    if (dump->range_must_wait || dump->staying_length == 0)
        return (struct hash_range){range.start};
    uint64_t ranges = 1 + dump->staying_length / RANGE_LENGTH;
    uint64_t width = (ALL_HASHES - range.start + ranges - 1) / ranges;
    range.start += is_moved && !dump->range_is_cut_short ? range.width : 0;
    range.width = MIN(width, ALL_HASHES - range.start);
    return range;
}

bool key_dump_is_oversized(const struct key_dump *dump)
{
    return dump->length > 2 * RANGE_LENGTH;
}

static enum key_dump_status status_of_last_line(struct slice line, struct problem *problem)
{
    /* An older release does not start to crawl if it has no items. */
    if (slice_equal(line, SLICE("END")) || slice_starts_with(line, SLICE("NOTSTARTED")))
        return DUMP_COMPLETE;
    problem_set(problem, "it answered lru_crawler metadump with \"%s\"", log_escape(line).text);
    if (slice_starts_with(line, SLICE("BUSY")) || slice_starts_with(line, SLICE("ERROR locked")))
        return DUMP_BUSY;
    if (slice_starts_with(line, SLICE("BADCLASS")))
        return DUMP_NO_HASH_WALK;
    return slice_starts_with(line, SLICE("ERROR")) || slice_starts_with(line, SLICE("CLIENT_ERROR"))
               ? DUMP_FORBIDDEN
               : DUMP_FAILED;
}

struct reading {
    struct line_stream lines;
    struct server *source;
    struct lease *lease;
};

static bool keeps_waiting(void *context)
{
    struct reading *reading = context;
    lease_keep_alive(reading->lease);
    return !*reading->lease->sync.cancelled && server_state_takes_requests(reading->source->state);
}

static bool log_in(struct line_stream *lines, const char *credentials)
{
    enum login_stage stage = LOGIN_ASKING;
    for (struct slice line; stage == LOGIN_ASKING || stage == LOGIN_SENT;
         stage = login_advance(stage, line, &lines->problem)) {
        if (!line_stream_printf(lines, "%s",
                                stage == LOGIN_ASKING ? LOGIN_QUESTION
                                                      : login_request(credentials).text) ||
            !line_stream_read(lines, &line))
            return false;
    }
    return stage != LOGIN_FAILED;
}

static bool connect_to_server(struct reading *reading)
{
    struct line_stream *lines = &reading->lines;
    struct connect_options options = server_connect_options(reading->source);
    const char *credentials = connect_options_credentials(&options);
    bool is_open = line_stream_open(lines, &options.endpoint, connect_options_tls(&options),
                                    reading->lease->sync.timeout);
    lines->keeps_waiting = keeps_waiting;
    lines->context = reading;
    is_open = is_open && (credentials == NULL || log_in(lines, credentials));
    access_release(options.access);
    lines->timeout = SILENCE_MS;
    return is_open;
}

enum key_dump_status key_dump_read(struct key_dump *dump, const struct topology *topology,
                                   struct lease *lease, struct problem *problem)
{
    struct reading reading = {.source = dump->source, .lease = lease};
    struct line_stream *lines = &reading.lines;
    enum key_dump_status status = DUMP_FAILED;
    bool is_open =
        connect_to_server(&reading) &&
        line_stream_printf(lines, "lru_crawler metadump %s\r\n", dump->walks_lru ? "all" : "hash");
    for (struct slice line; is_open && (is_open = line_stream_read(lines, &line));) {
        char storage[KEY_MAX_LENGTH];
        struct dumped_item item;
        if (item_parse_dump_line(line, storage, &item)) {
            dump->lines++;
            consider(dump, topology, &item);
        } else if (!slice_equal(line, SLICE("OK")) && !slice_starts_with(line, SLICE("key="))) {
            status = status_of_last_line(line, problem);
            break;
        }
    }
    if (!is_open)
        *problem = lines->problem;
    zone_traffic_count(dump->source->zone, lines->stream.bytes_written, lines->stream.bytes_read);
    line_stream_close(lines);
    return status;
}
