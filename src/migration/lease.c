#include "migration/lease.h"

#include <inttypes.h>
#include <stdio.h>

#include "backend/own_commands.h"
#include "base/decimal.h"
#include "base/log.h"

/* Another proxy waits this long if the holder is killed. */
#define HOLDING_SECONDS 3
#define CONCLUSION_SECONDS 15
#define LASTING_CONCLUSION_SECONDS 3600
#define BLOCKED_SECONDS (30 * 24 * 60 * 60)
#define CLOCK_SECONDS 2
#define CLOCK_KEY OWN_KEY_PREFIX "clock"

/* One of the proxies' own items, whose values are one short line. */
struct own_item {
    struct lease *lease;
    bool is_refused; /* The server answered the attempt to store it with an error. */
    bool exists;
    bool is_empty;
    uint64_t owner;
    uint64_t cas;
    uint64_t change; /* A conclusion has this and `began`. */
    uint64_t began;
};

static void send_classic(struct lease *lease, enum verb verb, struct slice key, int32_t exptime,
                         message_callback *done, struct own_item *item)
{
    sync_send(&lease->sync, own_classic(&lease->sync.loop.blocks, verb, key, exptime, 0), done,
              item);
}

/* An error in place of the item counts as a miss. */
static void on_read(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct own_item *item = message->context;
    item->exists = reply != NULL && reply->kind == REPLY_VALUE;
    if (!item->exists)
        return;
    struct item found = item_from_reply(reply, 0);
    struct slice value = {found.value.data, found.value.length - 2};
    item->is_empty = value.length == 0;
    item->owner = found.flags;
    item->cas = found.cas;
    item->change = meta_number(value, 'n');
    item->began = meta_number(value, 'b');
}

static void on_stored(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct own_item *item = message->context;
    item->is_refused = reply != NULL && reply_is(reply, REPLY_ERRORS);
    if (reply != NULL)
        problem_set(&item->lease->sync.problem, "%s",
                    item->is_refused ? log_escape(reply->line).text : "it has CAS off");
}

/* Stores `value`, which has its terminator, and reads what the key has afterwards. */
static bool store(struct lease *lease, struct command command, const char *value,
                  struct own_item *item)
{
    *item = (struct own_item){lease};
    command.traits = verbs[command.verb].traits;
    command.has_value = true;
    command.flags = lease->owner;
    command.value_length = (uint32_t)strlen(value) - 2;
    sync_send(&lease->sync, own_command(&lease->sync.loop.blocks, &command, slice_of(value)),
              on_stored, item);
    send_classic(lease, VERB_GETS, command.key, 0, on_read, item);
    return sync_wait(&lease->sync);
}

bool lease_read_clock(struct lease *lease, uint64_t *now)
{
    struct command set = {VERB_SET, .key = SLICE(CLOCK_KEY), .exptime = CLOCK_SECONDS};
    struct own_item item;
    if (!store(lease, set, "\r\n", &item))
        return false;
    *now = !item.is_refused && item.cas != 0 ? item.cas : NO_CLOCK;
    return true;
}

static bool is_ours(const struct lease *lease, const struct own_item *item)
{
    return item->exists && item->is_empty && item->owner == lease->owner;
}

static bool delete_lease(struct lease *lease)
{
    send_classic(lease, VERB_DELETE, lease->key, 0, NULL, NULL);
    return sync_wait(&lease->sync);
}

/* Takes a lease that is free, or replaces the conclusion with that CAS value. */
static enum lease_status take(struct lease *lease, uint64_t cas, struct own_item *item)
{
    struct command command = {cas != 0 ? VERB_CAS : VERB_ADD, .key = lease->key,
                              .exptime = HOLDING_SECONDS, .number = cas};
    lease->cas = 0;
    if (!store(lease, command, "\r\n", item))
        return LEASE_FAILED;
    if (is_ours(lease, item) && item->cas != 0) {
        lease->cas = item->cas;
        lease->held_since = lease->renewed_at = clock_milliseconds();
        return LEASE_HELD;
    }
    if (is_ours(lease, item))
        return delete_lease(lease) ? LEASE_REFUSED : LEASE_FAILED;
    return item->is_refused && !(item->exists && item->is_empty) ? LEASE_REFUSED : LEASE_BUSY;
}

enum lease_status lease_acquire(struct lease *lease, uint64_t change, uint64_t since)
{
    struct own_item item;
    enum lease_status status = take(lease, 0, &item);
    if (status == LEASE_FAILED || !item.exists || item.is_empty)
        return status;
    return item.change == change && item.began > since ? LEASE_NEEDLESS
                                                       : take(lease, item.cas, &item);
}

void lease_keep_alive(struct lease *lease)
{
    uint64_t now = clock_milliseconds();
    if (lease->cas != 0 && now - lease->renewed_at >= SECOND_MS) {
        lease->renewed_at = now;
        send_classic(lease, VERB_TOUCH, lease->key, HOLDING_SECONDS, NULL, NULL);
    }
    if (!connection_is_idle(&lease->sync.connection))
        loop_run_once(&lease->sync.loop, 0);
}

bool lease_is_still_held(struct lease *lease)
{
    struct own_item item = {lease};
    if (lease->cas == 0)
        return false;
    send_classic(lease, VERB_GETS, lease->key, 0, on_read, &item);
    if (!sync_wait(&lease->sync) || item.cas != lease->cas || !is_ours(lease, &item))
        lease->cas = 0;
    return lease->cas != 0;
}

bool lease_renew(struct lease *lease)
{
    if (lease_is_still_held(lease)) {
        lease_keep_alive(lease);
        return true;
    }
    /* It may have expired or been flushed without anybody else taking it. */
    struct own_item item;
    return take(lease, 0, &item) <= LEASE_REFUSED;
}

bool lease_conclude(struct lease *lease, uint64_t change, uint64_t began, bool lasts)
{
    if (!lease_is_still_held(lease))
        return false;
    char value[64];
    snprintf(value, sizeof value, "n%" PRIu64 " b%" PRIu64 "\r\n", change,
             began != NO_CLOCK ? began : lease->cas);
    struct command cas = {VERB_CAS, .key = lease->key,
                          .exptime = lasts ? LASTING_CONCLUSION_SECONDS : CONCLUSION_SECONDS,
                          .number = lease->cas};
    struct own_item item;
    /* If a full server refuses this, other proxies only have to look for themselves. */
    return store(lease, cas, value, &item) && (item.is_refused || item.owner == lease->owner);
}

void lease_release(struct lease *lease)
{
    if (lease_is_still_held(lease))
        delete_lease(lease);
    lease->cas = 0;
}

bool lease_store_mark(struct lease *lease, struct leftover_mark *mark)
{
    char value[DECIMAL_MAX_DIGITS + 3];
    snprintf(value, sizeof value, "%" PRIu64 "\r\n", mark->ring);
    struct own_item item;
    if (!store(lease, (struct command){VERB_SET, .key = SLICE(LEFTOVER_MARK_KEY)}, value, &item))
        return false;
    mark->cas = item.is_refused ? 0 : item.cas;
    return true;
}

/* The wall clock only decides when keys are given up, so it need not be exact. */
uint64_t lease_share_age(struct lease *lease, uint64_t change, uint64_t age)
{
    char key[64], value[64];
    uint64_t now = (uint64_t)time(NULL);
    snprintf(key, sizeof key, OWN_KEY_PREFIX "blocked:%016" PRIx64, change);
    snprintf(value, sizeof value, "n0 b%" PRIu64 "\r\n", now - age + 1);
    struct command add = {VERB_ADD, .key = slice_of(key), .exptime = BLOCKED_SECONDS};
    struct own_item item;
    bool is_known = store(lease, add, value, &item) && item.exists && item.began <= now;
    return is_known ? now - item.began : age;
}

/* A proxy that is slow may store a lower number again, which only repeats some work. */
uint64_t lease_share_position(struct lease *lease, uint64_t change, uint64_t position)
{
    char key[64], value[64];
    snprintf(key, sizeof key, OWN_KEY_PREFIX "position:%016" PRIx64, change);
    snprintf(value, sizeof value, "n0 b%" PRIu64 "\r\n", position);
    struct own_item item = {lease};
    send_classic(lease, VERB_GETS, slice_of(key), 0, on_read, &item);
    if (sync_wait(&lease->sync) && item.began < position)
        store(
            lease,
            (struct command){VERB_SET, .key = slice_of(key), .exptime = LASTING_CONCLUSION_SECONDS},
            value, &item);
    return MAX(item.began, position);
}
