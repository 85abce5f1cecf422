#include "cluster/lease.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/clock.h"
#include "base/log.h"
#include "protocol/item.h"

#define FIRST_SECONDS 10
#define CONCLUSION_SECONDS 15

/* Stores `value` under the flags given, and notes its CAS; 0 if it was not stored. */
static bool store(struct lease *lease, const char *key, const char *flags, unsigned seconds,
                  const char *value, uint64_t *cas)
{
    struct dialogue *dialogue = &lease->dialogue;
    struct slice line;
    *cas = 0;
    if (!dialogue_say(dialogue, "ms %s %zu c T%u %s\r\n%s\r\n", key, strlen(value), seconds, flags,
                      value) ||
        !dialogue_hear(dialogue, &line))
        return false;
    bool is_stored = slice_starts_with(line, SLICE("HD"));
    *cas = is_stored ? item_number(line, 'c') : 0;
    return (is_stored ? *cas != 0 : memmem(line.data, line.length, "ERROR", 5) == NULL) ||
           problem_set(&dialogue->problem, "it cannot hold a lease: \"%s\"", log_escape(line).text);
}

static bool replace(struct lease *lease, unsigned seconds, const char *value)
{
    char flags[32];
    snprintf(flags, sizeof flags, "C%" PRIu64, lease->cas);
    return store(lease, LEASE_KEY, flags, seconds, value, &lease->cas);
}

static bool create(struct lease *lease, unsigned seconds)
{
    lease->held_since = clock_milliseconds();
    return store(lease, LEASE_KEY, "ME", seconds, "", &lease->cas);
}

bool lease_read_clock(struct lease *lease, uint64_t *now)
{
    return store(lease, OWN_KEY_PREFIX "clock", "", 1, "", now);
}

enum lease_status lease_acquire(struct lease *lease, uint64_t change, uint64_t since)
{
    struct slice line;
    if (!create(lease, FIRST_SECONDS))
        return LEASE_FAILED;
    if (lease->cas != 0)
        return LEASE_HELD;
    if (!dialogue_say(&lease->dialogue, "mg " LEASE_KEY " v c\r\n") ||
        !dialogue_hear(&lease->dialogue, &line))
        return LEASE_FAILED;
    if (!slice_starts_with(line, SLICE("VA ")))
        return LEASE_TAKEN;
    uint64_t cas = item_number(line, 'c');
    if (!dialogue_hear(&lease->dialogue, &line))
        return LEASE_FAILED;
    if (line.length == 0)
        return LEASE_TAKEN;
    if (item_number(line, 'n') == change && item_number(line, 'b') > since)
        return LEASE_NEEDLESS;
    lease->cas = cas;
    return !replace(lease, FIRST_SECONDS, "") ? LEASE_FAILED
           : lease->cas != 0                  ? LEASE_HELD
                                              : LEASE_TAKEN;
}

bool lease_renew(struct lease *lease, unsigned seconds)
{
    /* It may have expired or been flushed without anybody else taking it. */
    return replace(lease, seconds, "") && (lease->cas != 0 || create(lease, seconds)) &&
           lease->cas != 0;
}

bool lease_conclude(struct lease *lease, uint64_t change, uint64_t began)
{
    char value[64];
    snprintf(value, sizeof value, "n%" PRIu64 " b%" PRIu64, change, began);
    bool concluded = replace(lease, CONCLUSION_SECONDS, value) && lease->cas != 0;
    lease->cas = 0;
    return concluded;
}

void lease_release(struct lease *lease)
{
    struct slice line;
    if (lease->cas != 0 &&
        dialogue_say(&lease->dialogue, "md " LEASE_KEY " C%" PRIu64 "\r\n", lease->cas))
        dialogue_hear(&lease->dialogue, &line);
    lease->cas = 0;
}
