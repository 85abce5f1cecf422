#include "cluster/listing.h"

#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "cluster/call.h"
#include "proxy/holders.h"

#define LARGEST_LISTING (32 * MIB)
#define SHARE_LENGTH (LARGEST_LISTING / 3)
#define ALL_SHARES (UINT64_C(1) << 32)
/* A crawler that is short of CPU, or told to sleep, takes long to fill its first buffer. */
#define SILENCE_MS (2 * MINUTE_MS)
/* Keys with one destination are moved together, which makes for fewer and larger writes. */
#define LANES 16

/* A record is this, unaligned, and then the key. */
struct __attribute__((packed)) record_header {
    uint64_t cas;
    uint32_t size;
    int32_t exptime;
    uint8_t lane;
    uint8_t key_length;
};

bool listing_next(struct listing *listing, struct dumped_item *item)
{
    for (; listing->lane < LANES; listing->lane++, listing->offset = 0) {
        while (listing->offset < listing->length) {
            struct record_header header;
            const char *start = listing->records + listing->offset;
            memcpy(&header, start, sizeof header);
            listing->offset += sizeof header + header.key_length;
            if (header.lane == listing->lane) {
                *item = (struct dumped_item){{start + sizeof header, header.key_length},
                                             header.cas,
                                             header.size,
                                             header.exptime};
                listing->given++;
                return true;
            }
        }
    }
    return false;
}

static bool record(struct listing *listing, const struct dumped_item *item, uint32_t destination,
                   size_t limit)
{
    struct record_header header = {item->cas, item->size, item->exptime, destination % LANES,
                                   (uint8_t)item->key.length};
    size_t end = listing->length + sizeof header + item->key.length;
    if (end > limit)
        return false;
    if (end > listing->capacity) {
        listing->capacity = listing->capacity > 0 ? 2 * listing->capacity : 64 * KIB;
        listing->records = memory_resize(listing->records, listing->capacity, 1);
    }
    slice_put(mempcpy(listing->records + listing->length, &header, sizeof header), item->key);
    listing->length = end;
    return true;
}

static size_t count_newcomers(const struct holders *holders, const struct topology *topology,
                              const struct holder *except, bool are_live)
{
    size_t count = 0;
    HOLDERS_EACH (holder, holders)
        count +=
            holder != except && holder->is_live == are_live && holder_is_newcomer(holder, topology);
    return count;
}

static void tally(struct listing *listing, uint64_t size, bool is_stuck)
{
    listing->keys++;
    listing->bytes += size;
    listing->stuck += is_stuck;
}

static void add_staying(struct listing *listing, const struct dumped_item *item,
                        uint32_t destination, bool is_stuck)
{
    uint64_t hash = (uint32_t)hash_of(HASH_XXH3, item->key);
    if (hash < listing->share.start)
        return;
    tally(listing, item->size, is_stuck);
    listing->staying_length += sizeof(struct record_header) + item->key.length;
    listing->share_must_wait |= is_stuck;
    if (!is_stuck && hash - listing->share.start < listing->share.width)
        listing->share_is_cut_short |= !record(listing, item, destination, LARGEST_LISTING);
}

static void add_leaving(struct listing *listing, const struct dumped_item *item,
                        uint32_t destination, bool is_stuck)
{
    tally(listing, item->size, is_stuck);
    if (!is_stuck)
        record(listing, item, destination,
               listing->share.width > 0 ? LARGEST_LISTING / 2 : LARGEST_LISTING);
}

/* A key that no layout put here is somebody else's, or of unknown age, and is left alone. */
static void consider(struct listing *listing, const struct topology *topology, size_t server,
                     const struct dumped_item *item)
{
    struct slice key = item->key;
    struct holders holders;
    holders_find(&holders, topology, key, NULL);
    const struct holder *here = holders_get(&holders, topology->servers[server].server);
    if (here == NULL || !here->is_former || slice_starts_with(key, SLICE(OWN_KEY_PREFIX)))
        return;
    bool misses_newcomer = count_newcomers(&holders, topology, here, false) > 0;
    bool has_newcomer = misses_newcomer || count_newcomers(&holders, topology, here, true) > 0;
    uint32_t destination = holders.list[0].server->id;
    /* One that is a stand-in under every layout is looked after by hints. */
    bool leaves = here->role == ROLE_LEFTOVER ? !holders_is_alias(&holders, here)
                                              : has_newcomer || here->former_replica > 0;
    if (here->role == ROLE_REPLICA && has_newcomer)
        add_staying(listing, item, destination, misses_newcomer);
    else if (here->role != ROLE_REPLICA && leaves)
        add_leaving(listing, item, destination, holders.is_degraded);
}

struct share listing_next_share(const struct listing *listing, bool is_moved)
{
    struct share share = listing->share;
    if (listing->share_must_wait || listing->staying_length == 0)
        return (struct share){share.start};
    uint64_t shares = 1 + listing->staying_length / SHARE_LENGTH;
    uint64_t width = (ALL_SHARES - share.start + shares - 1) / shares;
    share.start += is_moved && !listing->share_is_cut_short ? share.width : 0;
    share.width = width < ALL_SHARES - share.start ? width : ALL_SHARES - share.start;
    return share;
}

static enum listing_status status_of_last_line(struct slice line, struct problem *problem)
{
    /* An older release does not start to crawl if it has no items. */
    if (slice_equal(line, SLICE("END")) || slice_starts_with(line, SLICE("NOTSTARTED")))
        return LISTING_COMPLETE;
    problem_set(problem, "it answered lru_crawler metadump with \"%s\"", log_escape(line).text);
    if (slice_starts_with(line, SLICE("BUSY")) || slice_starts_with(line, SLICE("ERROR locked")))
        return LISTING_BUSY;
    if (slice_starts_with(line, SLICE("BADCLASS")))
        return LISTING_NO_HASH_WALK;
    return slice_starts_with(line, SLICE("ERROR")) || slice_starts_with(line, SLICE("CLIENT_ERROR"))
               ? LISTING_FORBIDDEN
               : LISTING_FAILED;
}

struct reading {
    const struct server *server;
    struct lease *lease;
};

static bool keeps_waiting(void *context)
{
    struct reading *reading = context;
    lease_keep_alive(reading->lease);
    return server_state_takes_requests(reading->server->state);
}

/* The crawler holds an item lock while it waits for its reader, so this only reads, as fast as it
 * can. */
enum listing_status listing_read(struct listing *listing, const struct topology *topology,
                                 size_t server, struct lease *lease, struct problem *problem)
{
    struct dialogue dialogue;
    enum listing_status status = LISTING_FAILED;
    struct reading reading = {topology->servers[server].server, lease};
    bool is_open =
        call_server(&dialogue, topology->servers[server].server, lease->dialogue.timeout,
                    lease->dialogue.cancelled) &&
        dialogue_say(&dialogue, "lru_crawler metadump %s\r\n", listing->walks_lru ? "all" : "hash");
    dialogue.timeout = SILENCE_MS;
    dialogue.keeps_waiting = keeps_waiting;
    dialogue.context = &reading;
    for (struct slice line; is_open && (is_open = dialogue_hear(&dialogue, &line));) {
        char storage[KEY_MAX_LENGTH];
        struct dumped_item item;
        if (item_parse_dump_line(line, storage, &item)) {
            listing->lines++;
            consider(listing, topology, server, &item);
        } else if (!slice_equal(line, SLICE("OK")) && !slice_starts_with(line, SLICE("key="))) {
            status = status_of_last_line(line, problem);
            break;
        }
    }
    if (!is_open)
        *problem = dialogue.problem;
    dialogue_close(&dialogue);
    return status;
}
