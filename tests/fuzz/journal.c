/* Whatever a journal holds, each key in it makes one well-formed delete, and spares the record. */
#include "fuzz.h"

#include "base/memory.h"
#include "protocol/fleet_items.h"
#include "protocol/token.h"

static void read_segment(struct slice rest)
{
    char text[KEY_MAX_LENGTH + 3];
    for (struct slice key, before = rest; journal_take_hint(&rest, &key); before = rest) {
        struct command_storage storage;
        struct command command = item_deleting(key, &storage);
        assert(!fleet_owns_key(key) && token_can_hold(command.key));
        size_t length = (size_t)(journal_put_hint(text, key) - text) - 2;
        assert(slice_equal((struct slice){text, length}, slice_between(before.data, rest.data)));
    }
}

static void read_index(struct slice rest)
{
    char text[SEGMENT_NAME_LENGTH + 3];
    uint64_t number = journal_take_index_token(&rest);
    assert(number == INDEX_TOKEN(number));
    while (journal_take_segment(&rest, &number)) {
        journal_put_segment(text, number);
        assert(memcmp(text, rest.data - SEGMENT_NAME_LENGTH, SEGMENT_NAME_LENGTH) == 0);
    }
}

static void read_gate(struct slice gate)
{
    char text[SEGMENT_NAME_LENGTH + 3];
    uint64_t token = journal_gate_token(gate);
    assert(journal_gate_is_open(slice_between(text, journal_put_gate(text, token) - 2), token));
    assert(!journal_gate_is_open(gate, token + 1) || token == 0);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char *copy = memcpy(memory_resize(NULL, size, 1), data, size);
    read_segment((struct slice){copy, size});
    read_index((struct slice){copy, size});
    read_gate((struct slice){copy, size});
    free(copy);
    return 0;
}
