#include "replication/turns.h"

#include <inttypes.h>
#include <stdio.h>

#include "backend/own_commands.h"
#include "base/decimal.h"

/* The item's number has the tickets taken in its upper half, and those served in its lower. */
#define ONE_TICKET (UINT64_C(1) << 32)
#define LINE_SECONDS 10
#define LONGEST_TURN_MS 8
/* The turns of a whole line take about this long. */
#define ROUND_MS 24
/* A waiter is passed over once the line has stood still for this long. */
#define STANDSTILL_MS 20

struct line_key {
    char text[sizeof OWN_KEY_PREFIX "turns:" + 16];
};

static struct line_key line_key(struct slice key)
{
    struct line_key name;
    snprintf(name.text, sizeof name.text, OWN_KEY_PREFIX "turns:%016" PRIx64,
             hash_of(HASH_XXH3, key));
    return name;
}

static struct message *increment(struct backends *backends, struct slice key, uint64_t amount)
{
    return own_classic(&backends->thread->loop.blocks, VERB_INCR, slice_of(line_key(key).text), 0,
                       amount);
}

void turn_ask(const struct turn *turn, struct backends *backends, struct server *primary,
              struct slice key, message_callback *done, void *context)
{
    if (turn->ticket == 0)
        backends_send(backends, primary,
                      own_store(&backends->thread->loop.blocks, VERB_ADD,
                                slice_of(line_key(key).text), LINE_SECONDS, 0, SLICE("0\r\n")),
                      NULL, NULL);
    backends_send(backends, primary, increment(backends, key, turn->ticket == 0 ? ONE_TICKET : 0),
                  done, context);
}

bool turn_note_reply(struct turn *turn, const struct reply *reply)
{
    uint64_t number = 0;
    bool had_ticket = turn->ticket != 0;
    if (reply == NULL || reply->kind != REPLY_NUMBER || !decimal_parse(reply->line, &number) ||
        number / ONE_TICKET < MAX(turn->ticket, 1)) {
        /* The item has expired, so everybody takes a new ticket. */
        *turn = (struct turn){0};
        return had_ticket;
    }
    if (!had_ticket)
        turn->ticket = (uint32_t)(number / ONE_TICKET);
    if (!had_ticket || turn->served != (uint32_t)number)
        turn->moved_at = clock_milliseconds();
    turn->served = (uint32_t)number;
    turn->waiters = (uint32_t)(number / ONE_TICKET) - turn->served;
    return true;
}

uint32_t turn_waiters_ahead(const struct turn *turn)
{
    uint64_t passed_over = (clock_milliseconds() - turn->moved_at) / STANDSTILL_MS;
    uint64_t next = (uint64_t)turn->served + 1 + passed_over;
    return turn->ticket > next ? (uint32_t)(turn->ticket - next) : 0;
}

/* Two that pass over the same waiter count it twice, and then later tickets make up for that. */
void turn_take(struct turn *turn, struct backends *backends, struct server *primary,
               struct slice key)
{
    if (turn->ticket > turn->served)
        backends_send(backends, primary, increment(backends, key, turn->ticket - turn->served),
                      NULL, NULL);
    *turn = (struct turn){.waiters = turn->waiters};
}

uint64_t turn_length(const struct turn *turn)
{
    return MIN(ROUND_MS / MAX(turn->waiters, 1), LONGEST_TURN_MS);
}
