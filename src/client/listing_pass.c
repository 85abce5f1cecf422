#include "client/listing_pass.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "backend/dump_reader.h"
#include "base/clock.h"
#include "base/decimal.h"
#include "base/memory.h"
#include "cluster/holders.h"
#include "cluster/hot_keys.h"

#define MOST_BYTES (16 * MIB)
#define LONGEST_LINE 1200
#define BUSY_RETRY_MS 100
#define BUSY_PATIENCE_MS MINUTE_MS

/* A record is this, unaligned, then the key and then the line. */
struct __attribute__((packed)) record {
    uint32_t hash;
    uint16_t line_length;
    uint8_t key_length;
    uint8_t rank; /* The server's place among the key's holders. */
};

struct reading {
    struct listing_pass *pass;
    struct server *server;
};

static struct record record_at(const struct listing_pass *pass, size_t offset)
{
    struct record record;
    memcpy(&record, pass->records + offset, sizeof record);
    return record;
}

static size_t size_of(struct record record)
{
    return sizeof record + record.key_length + record.line_length;
}

static struct slice key_at(const struct listing_pass *pass, size_t offset)
{
    return (struct slice){pass->records + offset + sizeof(struct record),
                          record_at(pass, offset).key_length};
}

/* Wording */

/* A key that would break the line is shown as in the dump, with %XX. */
static char *put_cachedump_line(char *out, const struct dumped_item *item, struct slice line)
{
    struct slice key =
        token_can_hold(item->key) ? item->key : slice_after(token_next(&line), strlen("key="));
    out = slice_put(slice_put(out, SLICE("ITEM ")), key);
    return out +
           sprintf(out, " [%" PRIu32 " b; %" PRId32 " s]\r\n", item->size, MAX(item->exptime, 0));
}

/* Clients know of one slab class, and of their own CAS tokens. */
static char *put_metadump_line(char *out, const struct dumped_item *item, struct slice line,
                               uint64_t cas_offset)
{
    out = slice_put(out, token_next(&line));
    for (struct slice field; (field = token_next(&line)).length > 0;) {
        if (slice_starts_with(field, SLICE("cas=")) && item->cas != 0) {
            out = decimal_put(token_put(out, SLICE("cas=")), item->cas + cas_offset);
            cas_offset = 0;
        } else {
            out = token_put(out, slice_starts_with(field, SLICE("cls=")) ? SLICE("cls=1") : field);
        }
    }
    return slice_put(out, SLICE("\n"));
}

/* Collecting */

static bool is_in_range(const struct listing_pass *pass, uint64_t hash)
{
    return hash >= pass->start && hash - pass->start < pass->width;
}

static void narrow(struct listing_pass *pass)
{
    size_t kept = 0;
    pass->width -= pass->width / 2;
    pass->count = 0;
    for (size_t offset = 0, size; offset < pass->length; offset += size) {
        struct record record = record_at(pass, offset);
        size = size_of(record);
        if (!is_in_range(pass, record.hash))
            continue;
        memmove(pass->records + kept, pass->records + offset, size);
        kept += size;
        pass->count++;
    }
    pass->length = kept;
}

static void keep(struct listing_pass *pass, struct record record, struct slice key,
                 const char *line)
{
    while (pass->length + size_of(record) > MOST_BYTES && pass->width > 1)
        narrow(pass);
    if (!is_in_range(pass, record.hash))
        return;
    if (pass->length + size_of(record) > MOST_BYTES) {
        pass->has_failed = !problem_set(&pass->problem, "too many keys have one hash");
        return;
    }
    if (pass->length + size_of(record) > pass->capacity) {
        pass->capacity = MAX(2 * pass->capacity, 64 * KIB);
        pass->records = memory_resize(pass->records, pass->capacity, 1);
    }
    char *out = slice_put(mempcpy(pass->records + pass->length, &record, sizeof record), key);
    memcpy(out, line, record.line_length);
    pass->length += size_of(record);
    pass->count++;
}

/* An item that no read would find is somebody else's, or left over. */
static void visit(void *context, const struct dumped_item *item, struct slice line)
{
    const struct reading *reading = context;
    struct listing_pass *pass = reading->pass;
    uint32_t hash = (uint32_t)hot_keys_hash(item->key, pass->seed);
    if (!is_in_range(pass, hash) || slice_starts_with(item->key, SLICE(OWN_KEY_PREFIX)))
        return;
    struct holders holders;
    holders_find(&holders, pass->topology, pass->scope, item->key);
    const struct holder *holder = holders_get(&holders, reading->server);
    if (holder == NULL || holder->is_suspect || holder->role == ROLE_LEFTOVER)
        return;
    char text[2 * LONGEST_LINE + 8 * DECIMAL_MAX_DIGITS];
    line.length = MIN(line.length, LONGEST_LINE);
    bool is_unique = holders.pool->cas_tokens == CAS_TOKENS_UNIQUE;
    char *end =
        pass->format == LISTING_CACHEDUMP
            ? put_cachedump_line(text, item, line)
            : put_metadump_line(text, item, line, is_unique ? reading->server->cas_offset : 0);
    keep(pass,
         (struct record){hash, (uint16_t)(end - text), (uint8_t)item->key.length,
                         (uint8_t)(holder - holders.list)},
         item->key, text);
}

static bool keeps_waiting(void *context)
{
    const struct reading *reading = context;
    return !reading->pass->is_aborted && server_state_takes_requests(reading->server->state);
}

/* Sets `*walks_lru` if the server turns out not to walk its hash table. */
static bool read_server(struct listing_pass *pass, const struct topology_server *entry,
                        bool *walks_lru)
{
    struct reading reading = {pass, entry->server};
    struct dump_reader reader = {entry->server, *walks_lru,    pool_patience(entry->pool),
                                 visit,         keeps_waiting, &reading};
    uint64_t deadline = clock_milliseconds() + BUSY_PATIENCE_MS;
    while (!pass->is_cancelled && !pass->has_failed) {
        enum key_dump_status status = dump_reader_run(&reader, &pass->problem);
        if (status == DUMP_COMPLETE)
            return !pass->has_failed;
        if (status == DUMP_BUSY && clock_milliseconds() < deadline)
            usleep(BUSY_RETRY_MS * 1000);
        else if (status == DUMP_NO_HASH_WALK && !reader.walks_lru)
            reader.walks_lru = *walks_lru = true;
        else
            break;
    }
    return problem_prefix(&pass->problem, "server %s", entry->server->address.text);
}

/* The servers take turns, so that their waits between two walks overlap. */
static void read_servers(struct listing_pass *pass)
{
    bool *walks_lru = memory_zeroed(pass->server_count, sizeof *walks_lru);
    for (size_t index = 0; index < pass->server_count; index++)
        walks_lru[index] = !server_has(pass->servers[index]->server, FEATURE_HASH_DUMP);
    for (unsigned walk = 0; walk < LRU_WALKS; walk++) {
        for (size_t index = 0; index < pass->server_count && !pass->has_failed; index++) {
            if (walk == 0 || walks_lru[index])
                pass->has_failed = !read_server(pass, pass->servers[index], &walks_lru[index]);
        }
    }
    free(walks_lru);
}

/* Each key once */

static int compare_keys(const struct listing_pass *pass, uint32_t left, uint32_t right)
{
    struct record ours = record_at(pass, left), theirs = record_at(pass, right);
    if (ours.hash != theirs.hash)
        return ours.hash < theirs.hash ? -1 : 1;
    if (ours.key_length != theirs.key_length)
        return ours.key_length - theirs.key_length;
    return memcmp(key_at(pass, left).data, key_at(pass, right).data, ours.key_length);
}

static int by_key_and_rank(const void *left_offset, const void *right_offset, void *pass)
{
    uint32_t left = *(const uint32_t *)left_offset, right = *(const uint32_t *)right_offset;
    int order = compare_keys(pass, left, right);
    return order != 0 ? order : record_at(pass, left).rank - record_at(pass, right).rank;
}

void *listing_pass_run(void *context)
{
    struct listing_pass *pass = context;
    read_servers(pass);
    pass->offsets = memory_zeroed(pass->count, sizeof *pass->offsets);
    for (size_t index = 0, offset = 0; index < pass->count; index++) {
        pass->offsets[index] = (uint32_t)offset;
        offset += size_of(record_at(pass, offset));
    }
    qsort_r(pass->offsets, pass->count, sizeof *pass->offsets, by_key_and_rank, pass);
    pass->is_done = true;
    return NULL;
}

struct slice listing_pass_next(struct listing_pass *pass)
{
    while (pass->next > 0 && pass->next < pass->count &&
           compare_keys(pass, pass->offsets[pass->next - 1], pass->offsets[pass->next]) == 0)
        pass->next++;
    if (pass->next == pass->count)
        return SLICE("");
    uint32_t offset = pass->offsets[pass->next++];
    return (struct slice){slice_end(key_at(pass, offset)), record_at(pass, offset).line_length};
}

void listing_pass_clear(struct listing_pass *pass)
{
    free(pass->records);
    free(pass->offsets);
    pass->records = NULL;
    pass->offsets = NULL;
    pass->length = pass->capacity = pass->count = pass->next = 0;
    pass->is_done = false;
}
