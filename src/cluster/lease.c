#include "cluster/lease.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/clock.h"
#include "base/decimal.h"
#include "base/log.h"
#include "protocol/item.h"
#include "protocol/meta.h"

#define HOLDING_SECONDS 10
#define CONCLUSION_SECONDS 15
#define CLOCK_SECONDS 2
#define CLOCK_KEY OWN_KEY_PREFIX "clock"

/* One of the proxies' own items, whose values are one short line. */
struct own_item {
    bool exists;
    bool is_empty;
    uint64_t owner;
    uint64_t cas;
    uint64_t change; /* these two are those of a conclusion */
    uint64_t began;
};

/* An error in place of the item counts as a miss. */
static bool read_item(struct lease *lease, const char *key, struct own_item *item)
{
    struct dialogue *dialogue = &lease->dialogue;
    struct slice line;
    if (!dialogue_say(dialogue, "gets %s\r\n", key) || !dialogue_hear(dialogue, &line))
        return false;
    *item = (struct own_item){slice_starts_with(line, SLICE("VALUE "))};
    if (!item->exists)
        return true;
    item->cas = item_cas_in_line(line);
    token_next(&line);
    token_next(&line);
    decimal_parse(token_next(&line), &item->owner);
    if (!dialogue_hear(dialogue, &line))
        return false;
    item->is_empty = line.length == 0;
    item->change = meta_number(line, 'n');
    item->began = meta_number(line, 'b');
    return dialogue_hear(dialogue, &line);
}

struct storing {
    const char *verb;
    const char *key;
    unsigned seconds;
    const char *value;
    uint64_t cas;    /* for the verb `cas` */
    bool is_refused; /* the result: the server answered with an error */
};

/* Stores an item, and reads what the key has afterwards. */
static bool store(struct lease *lease, struct storing *storing, struct own_item *item)
{
    struct dialogue *dialogue = &lease->dialogue;
    char token[DECIMAL_MAX_DIGITS + 2] = "";
    if (storing->cas != 0)
        snprintf(token, sizeof token, " %" PRIu64, storing->cas);
    struct slice line;
    if (!dialogue_say(dialogue, "%s %s %" PRIu32 " %u %zu%s\r\n%s\r\n", storing->verb, storing->key,
                      lease->owner, storing->seconds, strlen(storing->value), token,
                      storing->value) ||
        !dialogue_hear(dialogue, &line))
        return false;
    storing->is_refused = memmem(line.data, line.length, "ERROR", 5) != NULL;
    problem_set(&dialogue->problem, "%s",
                storing->is_refused ? log_escape(line).text : "it has CAS off");
    return read_item(lease, storing->key, item);
}

bool lease_read_clock(struct lease *lease, uint64_t *now)
{
    struct storing storing = {"set", CLOCK_KEY, CLOCK_SECONDS, ""};
    struct own_item item;
    if (!store(lease, &storing, &item))
        return false;
    *now = !storing.is_refused && item.cas != 0 ? item.cas : NO_CLOCK;
    return true;
}

static bool is_ours(const struct lease *lease, const struct own_item *item)
{
    return item->exists && item->is_empty && item->owner == lease->owner;
}

static bool say_and_ignore_answer(struct lease *lease, const char *command)
{
    struct slice line;
    return dialogue_say(&lease->dialogue, "%s\r\n", command) &&
           dialogue_hear(&lease->dialogue, &line);
}

/* Takes a lease that is free, or replaces the conclusion with that CAS value. */
static enum lease_status take(struct lease *lease, uint64_t cas, struct own_item *item)
{
    struct storing storing = {cas != 0 ? "cas" : "add", LEASE_KEY, HOLDING_SECONDS, "", cas};
    lease->cas = 0;
    if (!store(lease, &storing, item))
        return LEASE_FAILED;
    if (is_ours(lease, item) && item->cas != 0) {
        lease->cas = item->cas;
        lease->held_since = lease->renewed_at = clock_milliseconds();
        return LEASE_HELD;
    }
    if (is_ours(lease, item))
        return say_and_ignore_answer(lease, "delete " LEASE_KEY) ? LEASE_REFUSED : LEASE_FAILED;
    return storing.is_refused && !(item->exists && item->is_empty) ? LEASE_REFUSED : LEASE_TAKEN;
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
    if (lease->cas == 0 || now - lease->renewed_at < SECOND_MS)
        return;
    lease->renewed_at = now;
    dialogue_say(&lease->dialogue, "touch " LEASE_KEY " %d noreply\r\n", HOLDING_SECONDS);
}

static bool is_still_held(struct lease *lease)
{
    struct own_item item;
    if (lease->cas != 0 &&
        !(read_item(lease, LEASE_KEY, &item) && item.cas == lease->cas && is_ours(lease, &item)))
        lease->cas = 0;
    return lease->cas != 0;
}

bool lease_renew(struct lease *lease)
{
    if (is_still_held(lease)) {
        lease_keep_alive(lease);
        return true;
    }
    /* It may have expired or been flushed without anybody else taking it. */
    struct own_item item;
    return take(lease, 0, &item) <= LEASE_REFUSED;
}

bool lease_conclude(struct lease *lease, uint64_t change, uint64_t began)
{
    if (!is_still_held(lease))
        return false;
    char value[64];
    snprintf(value, sizeof value, "n%" PRIu64 " b%" PRIu64, change,
             began != NO_CLOCK ? began : lease->cas);
    struct storing storing = {"cas", LEASE_KEY, CONCLUSION_SECONDS, value, lease->cas};
    struct own_item item;
    /* If a full server refuses this, other proxies only have to look for themselves. */
    return store(lease, &storing, &item) && (storing.is_refused || item.owner == lease->owner);
}

void lease_release(struct lease *lease)
{
    if (is_still_held(lease))
        say_and_ignore_answer(lease, "delete " LEASE_KEY);
    lease->cas = 0;
}

bool lease_store_mark(struct lease *lease, struct leftover_mark *mark)
{
    char value[DECIMAL_MAX_DIGITS + 1];
    snprintf(value, sizeof value, "%" PRIu64, mark->ring);
    struct storing storing = {"set", MARK_KEY, 0, value};
    struct own_item item;
    if (!store(lease, &storing, &item))
        return false;
    mark->cas = storing.is_refused ? 0 : item.cas;
    return true;
}
