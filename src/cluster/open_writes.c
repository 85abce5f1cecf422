#include "cluster/open_writes.h"

#include <stddef.h>

#include "base/clock.h"

#define WAYS OPEN_WRITE_WAYS
#define COUNT_BITS 12
#define COUNT_MASK ((1U << COUNT_BITS) - 1)
#define MOST_OPEN (COUNT_MASK / 2)

/* A slot is free while both counts are equal. All of its numbers wrap around. */
struct slot {
    uint64_t tag : 24;
    uint64_t begun : COUNT_BITS;
    uint64_t ended : COUNT_BITS;
    uint64_t moved_at : 16; /* When the first began or the last ended, in milliseconds. */
};

union word {
    uint64_t bits;
    struct slot slot;
};

static union word load(const struct open_writes *writes, size_t index)
{
    return (union word){writes->slots[index]};
}

static unsigned open_in(struct slot slot)
{
    return (unsigned)(slot.begun - slot.ended) & COUNT_MASK;
}

static uint32_t tag_of(uint64_t hash)
{
    return (uint32_t)(hash >> 40) | 1;
}

static size_t first_way(uint64_t hash)
{
    return (hash >> 24) % (OPEN_WRITE_SLOTS / WAYS) * WAYS;
}

/* Returns a zeroed ticket if the slot is another key's, or can count no more. */
static struct write_ticket take_slot(struct open_writes *writes, size_t index, uint32_t tag)
{
    union word old = load(writes, index), new;
    do {
        new = old;
        if (open_in(old.slot) == 0)
            new.slot = (struct slot){tag, old.slot.begun, old.slot.ended,
                                     (uint16_t)clock_coarse_milliseconds()};
        if (new.slot.tag != tag || open_in(old.slot) >= MOST_OPEN)
            return (struct write_ticket){0};
        new.slot.begun++;
    } while (!atomic_compare_exchange_weak(&writes->slots[index], &old.bits, new.bits));
    return (struct write_ticket){tag, (uint16_t)index};
}

struct write_ticket open_writes_begin(struct open_writes *writes, uint64_t hash, size_t worker)
{
    struct write_ticket ticket = {0};
    for (size_t way = worker; ticket.tag == 0 && way < worker + WAYS; way++)
        ticket = take_slot(writes, first_way(hash) + way % WAYS, tag_of(hash));
    return ticket;
}

void open_writes_end(struct open_writes *writes, struct write_ticket ticket)
{
    if (ticket.tag == 0)
        return;
    union word old = load(writes, ticket.slot), new;
    do {
        new = old;
        new.slot.ended++;
        new.slot.moved_at = (uint16_t)clock_coarse_milliseconds();
    } while (!atomic_compare_exchange_weak(&writes->slots[ticket.slot], &old.bits, new.bits));
}

struct write_ticket open_writes_latest(const struct open_writes *writes, uint64_t hash)
{
    struct write_ticket ticket = {.slot = (uint16_t)first_way(hash)};
    for (size_t way = 0; way < WAYS; way++) {
        struct slot slot = load(writes, ticket.slot + way).slot;
        if (slot.tag != tag_of(hash) || open_in(slot) == 0)
            continue;
        ticket.tag = slot.tag;
        ticket.ways |= 1U << way;
        ticket.numbers[way] = slot.begun;
    }
    return ticket;
}

bool open_writes_hold_up(const struct open_writes *writes, struct write_ticket ticket,
                         uint64_t patience)
{
    for (size_t way = 0; way < WAYS; way++) {
        if (!(ticket.ways >> way & 1))
            continue;
        struct slot slot = load(writes, ticket.slot + way).slot;
        unsigned ahead = (unsigned)(ticket.numbers[way] - slot.ended) & COUNT_MASK;
        if (slot.tag == ticket.tag && ahead > 0 && ahead <= open_in(slot) &&
            (uint16_t)(clock_coarse_milliseconds() - slot.moved_at) < patience)
            return true;
    }
    return false;
}
