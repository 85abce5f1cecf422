#include "cluster/listing.h"

#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "cluster/call.h"
#include "protocol/item.h"
#include "proxy/holders.h"

#define LARGEST_LISTING (32 * MIB)
#define SHARE_LENGTH (LARGEST_LISTING / 3)
#define ALL_SHARES (UINT64_C(1) << 32)
#define SILENCE_MS (10 * SECOND_MS)
/* A record is the item's size, its lane and the key's length in one byte each, and the key. */
#define RECORD_HEADER (sizeof(uint32_t) + 2)
/* Keys with one destination are moved together, which makes for fewer and larger writes. */
#define LANES 16

bool listing_next(struct listing *listing, struct slice *key, uint32_t *size)
{
    for (; listing->lane < LANES; listing->lane++, listing->offset = 0) {
        while (listing->offset < listing->length) {
            const unsigned char *record = (unsigned char *)listing->records + listing->offset;
            *key = (struct slice){(const char *)record + RECORD_HEADER, record[sizeof *size + 1]};
            memcpy(size, record, sizeof *size);
            listing->offset += RECORD_HEADER + key->length;
            if (record[sizeof *size] == listing->lane) {
                listing->given++;
                return true;
            }
        }
    }
    return false;
}

static bool record(struct listing *listing, struct slice key, uint32_t size, uint32_t destination,
                   size_t limit)
{
    size_t end = listing->length + RECORD_HEADER + key.length;
    if (end > limit)
        return false;
    if (end > listing->capacity) {
        listing->capacity = listing->capacity > 0 ? 2 * listing->capacity : 64 * KIB;
        listing->records = memory_resize(listing->records, listing->capacity, 1);
    }
    char *out = memcpy(listing->records + listing->length, &size, sizeof size);
    out[sizeof size] = (char)(destination % LANES);
    out[sizeof size + 1] = (char)key.length;
    slice_put(out + RECORD_HEADER, key);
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

static void add_staying(struct listing *listing, struct slice key, uint64_t size,
                        uint32_t destination, bool is_stuck)
{
    uint64_t hash = (uint32_t)hash_of(HASH_XXH3, key);
    if (hash < listing->share.start)
        return;
    tally(listing, size, is_stuck);
    listing->staying_length += RECORD_HEADER + key.length;
    listing->share_must_wait |= is_stuck;
    if (!is_stuck && hash - listing->share.start < listing->share.width)
        listing->share_is_cut_short |=
            !record(listing, key, (uint32_t)size, destination, LARGEST_LISTING);
}

static void add_leaving(struct listing *listing, struct slice key, uint64_t size,
                        uint32_t destination, bool is_stuck)
{
    tally(listing, size, is_stuck);
    if (!is_stuck)
        record(listing, key, (uint32_t)size, destination,
               listing->share.width > 0 ? LARGEST_LISTING / 2 : LARGEST_LISTING);
}

/* A key that no layout put here is somebody else's, or of unknown age, and is left alone. */
static void consider(struct listing *listing, const struct topology *topology, size_t server,
                     struct slice key, uint64_t size)
{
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
        add_staying(listing, key, size, destination, misses_newcomer);
    else if (here->role != ROLE_REPLICA && leaves)
        add_leaving(listing, key, size, destination, holders.is_degraded);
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

static enum listing_status status_of_refusal(struct slice line, struct problem *problem)
{
    problem_set(problem, "it answered lru_crawler metadump with \"%s\"", log_escape(line).text);
    if (slice_starts_with(line, SLICE("BUSY")) || slice_starts_with(line, SLICE("ERROR locked")))
        return LISTING_BUSY;
    return slice_starts_with(line, SLICE("ERROR")) || slice_starts_with(line, SLICE("CLIENT_ERROR"))
               ? LISTING_FORBIDDEN
               : LISTING_FAILED;
}

/*
 * The crawler holds an item lock while it waits for its reader, so this only reads, as fast as it
 * can. `hash` is used because `all` misses the items that are in use.
 */
enum listing_status listing_read(struct listing *listing, const struct topology *topology,
                                 size_t server, const _Atomic bool *cancelled,
                                 struct problem *problem)
{
    struct dialogue dialogue;
    enum listing_status status = LISTING_FAILED;
    bool is_open =
        call_server(&dialogue, topology->servers[server].server, SILENCE_MS, cancelled) &&
        dialogue_say(&dialogue, "lru_crawler metadump hash\r\n");
    for (struct slice line, key; is_open && (is_open = dialogue_hear(&dialogue, &line));) {
        char storage[KEY_MAX_LENGTH];
        uint64_t size;
        if (item_parse_dump_line(line, storage, &key, &size)) {
            listing->lines++;
            consider(listing, topology, server, key, size);
        } else if (!slice_equal(line, SLICE("OK")) && !slice_starts_with(line, SLICE("key="))) {
            status = slice_equal(line, SLICE("END")) ? LISTING_COMPLETE
                                                     : status_of_refusal(line, problem);
            break;
        }
    }
    if (!is_open)
        *problem = dialogue.problem;
    dialogue_close(&dialogue);
    return status;
}
