#include "cluster/listing.h"

#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "net/dialogue.h"
#include "protocol/item.h"

#define LARGEST_LISTING (32 * MIB)
#define SILENCE_MS (10 * SECOND_MS)
/* A record is the item's size, the key's length in one byte, and the key. */
#define RECORD_HEADER (sizeof(uint32_t) + 1)

struct slice listing_key(const struct listing *listing, size_t *offset, uint32_t *size)
{
    const char *record = listing->records + *offset;
    struct slice key = {record + RECORD_HEADER, (unsigned char)record[sizeof *size]};
    memcpy(size, record, sizeof *size);
    *offset += RECORD_HEADER + key.length;
    return key;
}

static void record(struct listing *listing, struct slice key, uint32_t size)
{
    size_t end = listing->length + RECORD_HEADER + key.length;
    if (end > LARGEST_LISTING)
        return;
    if (end > listing->capacity) {
        listing->capacity = listing->capacity > 0 ? 2 * listing->capacity : 64 * KIB;
        listing->records = memory_resize(listing->records, listing->capacity, 1);
    }
    char *out = memcpy(listing->records + listing->length, &size, sizeof size);
    out[sizeof size] = (char)key.length;
    slice_put(out + RECORD_HEADER, key);
    listing->length = end;
}

/* A key that no layout put here is somebody else's, or of unknown age, and is left alone. */
static void consider(struct listing *listing, const struct topology *topology, size_t server,
                     struct slice key, uint64_t size)
{
    size_t owner = layout_owner(&topology->current, key);
    if (owner == server || slice_starts_with(key, SLICE(OWN_KEY_PREFIX)))
        return;
    struct holders holders = holders_of_formers(topology, key);
    if (!holders_include(&holders, server) ||
        (owner != SIZE_MAX &&
         server_is_same(topology->servers[owner].server, topology->servers[server].server)))
        return;
    /* With the owner down under every layout, this is just its stand-in, which hints look after. */
    bool owner_is_out =
        owner == SIZE_MAX || !server_state_takes_requests(topology->servers[owner].server->state);
    if (owner_is_out && topology->others.former_count == 1 && holders.servers[0] == owner) {
        struct holders current = {0};
        holders_add(&current, topology, &topology->current, key);
        if (holders_include(&current, server))
            return;
    }
    listing->keys++;
    listing->bytes += size;
    listing->stuck += owner_is_out;
    if (!owner_is_out)
        record(listing, key, (uint32_t)size);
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
    struct endpoint endpoint = server_endpoint(topology->servers[server].server);
    enum listing_status status = LISTING_FAILED;
    bool is_open = dialogue_open(&dialogue, &endpoint, SILENCE_MS, cancelled) &&
                   dialogue_say(&dialogue, "lru_crawler metadump hash\r\n");
    for (struct slice line, key; is_open && (is_open = dialogue_hear(&dialogue, &line));) {
        char storage[KEY_MAX_LENGTH];
        uint64_t size;
        if (item_parse_dump_line(line, storage, &key, &size)) {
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
