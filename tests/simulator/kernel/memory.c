#include "simulator/kernel/memory.h"

#include "simulator/kernel/process.h"
#include "simulator/kernel/substitutes.h"

#define FEWEST_SLOTS 256

struct allocation {
    void *start;
    size_t size;
};

static size_t home_of(const struct memory_account *account, const void *start)
{
    return ((uintptr_t)start * UINT64_C(0x9e3779b97f4a7c15) >> 32) & (account->slot_count - 1);
}

/* Returns the allocation's slot, or else the free one that it would get. */
static size_t find(const struct memory_account *account, const void *start)
{
    size_t index = home_of(account, start);
    while (account->slots[index].start != NULL && account->slots[index].start != start)
        index = (index + 1) & (account->slot_count - 1);
    return index;
}

static void grow(struct memory_account *account)
{
    struct memory_account old = *account;
    account->slot_count = MAX(2 * old.slot_count, FEWEST_SLOTS);
    account->slots = allocate(account->slot_count, sizeof *account->slots);
    ARRAY_EACH (slot, old.slots, old.slot_count) {
        if (slot->start != NULL)
            account->slots[find(account, slot->start)] = *slot;
    }
    free(old.slots);
}

/* The checks call the program's placement from outside any process, which is not counted. */
static void *charge(void *start, size_t size)
{
    struct process *process = process_current();
    if (process == NULL || start == NULL)
        return start;
    struct memory_account *account = &process->memory;
    if (2 * ++account->count > account->slot_count)
        grow(account);
    account->slots[find(account, start)] = (struct allocation){start, size};
    account->bytes += size;
    return start;
}

/* The entries behind a freed slot move up, unless that would put them before their home. */
static void close_gap(struct memory_account *account, size_t gap)
{
    size_t mask = account->slot_count - 1;
    for (size_t next = (gap + 1) & mask; account->slots[next].start != NULL;
         next = (next + 1) & mask) {
        if (((next - home_of(account, account->slots[next].start)) & mask) >=
            ((next - gap) & mask)) {
            account->slots[gap] = account->slots[next];
            gap = next;
        }
    }
    account->slots[gap].start = NULL;
}

/* What libc has allocated for the program, as in open_memstream(), is in no account. */
static void credit(const void *start)
{
    struct process *process = process_current();
    if (process == NULL || start == NULL || process->memory.count == 0)
        return;
    struct memory_account *account = &process->memory;
    size_t index = find(account, start);
    if (account->slots[index].start == NULL)
        return;
    account->bytes -= account->slots[index].size;
    account->count--;
    close_gap(account, index);
}

void memory_account_free_all(struct memory_account *account)
{
    ARRAY_EACH (slot, account->slots, account->slot_count)
        free(slot->start);
    free(account->slots);
    *account = (struct memory_account){0};
}

void *simulated_malloc(size_t size)
{
    return charge(malloc(size), size);
}

void *simulated_calloc(size_t count, size_t size)
{
    return charge(calloc(count, size), count * size);
}

void *simulated_reallocarray(void *start, size_t count, size_t size)
{
    credit(start);
    return charge(reallocarray(start, count, size), count * size);
}

void simulated_free(void *start)
{
    credit(start);
    free(start);
}

int simulated_malloc_trim(size_t pad)
{
    return 0;
}
