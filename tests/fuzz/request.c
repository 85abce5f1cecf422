/* Whatever a client sends, each line built for a server is one valid, short command on that key. */
#include "fuzz.h"

#include "protocol/cas.h"
#include "protocol/framer.h"
#include "protocol/item.h"

static void check_rebuilt(const struct command *command, uint32_t cap)
{
    char line[COMMAND_LINE_LIMIT];
    char *end = command_put(line, command, (struct lifetime_cap){cap, 1700000000});
    assert(memchr(line, '\n', (size_t)(end - line)) == end - 1);
    struct command again;
    command_parse(slice_between(line, end - 2), &again);
    assert(again.error == NULL && again.verb == command->verb && again.traits == command->traits);
    assert(slice_equal(again.key, command->key) && again.base64 == command->base64);
    assert(again.has_value == command->has_value && again.value_length == command->value_length);
    assert(!again.noreply && again.quiet == command_needs_noop(command));
}

static void check_command(struct command command)
{
    enum syntax syntax = verbs[command.verb].syntax;
    if (syntax == SYNTAX_RETRIEVAL) {
        struct slice keys = command.key;
        command.key = token_next(&keys);
    }
    if (command.error != NULL || syntax > SYNTAX_META_DEBUG || command.key.length == 0)
        return;
    check_rebuilt(&command, 0);
    check_rebuilt(&command, 60);

    char raw[KEY_MAX_LENGTH], miss[META_MISS_LIMIT];
    struct command_storage storage;
    struct command deletion = item_deleting(command_raw_key(&command, raw), &storage);
    check_rebuilt(&deletion, 0);
    meta_put_miss(miss, &command);

    char flags[COMMAND_LINE_LIMIT];
    if (cas_is_in_command(&command)) {
        cas_to_server(&command, cas_offset_of(UINT64_MAX), CAS_ORDER_BY_OFFSET, flags);
        check_rebuilt(&command, 60);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const struct framer_limits limits = {3000, 100, 2500};
    struct framer framer = {0};
    const char *start = (const char *)data;
    size_t step = size > 0 ? 1 + (size_t)data[size - 1] * data[size - 1] : 1;
    for (size_t arrived = 0; arrived < size;) {
        arrived = arrived + step < size ? arrived + step : size;
        const char *end = (const char *)data + arrived;
        for (struct frame frame;; start += frame.length) {
            start += framer_skip(&framer, slice_between(start, end));
            if (start == end || !framer_peek(&framer, &limits, slice_between(start, end), &frame))
                break;
            assert(frame.length > 0 && frame.length <= (size_t)(end - start));
            check_command(frame.command);
            framer_accept(&framer, &frame);
        }
    }
    return 0;
}
