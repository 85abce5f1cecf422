/* Whatever a binary client sends, each line built for a server is one valid command on that key. */
#include "fuzz.h"

#include "protocol/binary_command.h"

static void check_command(const struct binary_request *request, const struct binary_command *built)
{
    char line[COMMAND_LINE_LIMIT], raw[KEY_MAX_LENGTH];
    char *end = command_put(line, &built->command, (struct lifetime_cap){60, 1700000000});
    assert(memchr(line, '\n', (size_t)(end - line)) == end - 1);
    struct command again;
    command_parse(slice_between(line, end - 2), &again);
    assert(again.error == NULL && !again.noreply && !again.quiet);
    assert(again.verb == built->command.verb && again.traits == built->command.traits);
    assert(slice_equal(command_raw_key(&again, raw), request->key));
    assert(again.value_length == built->value.length);
}

static void check_request(const struct binary_request *request)
{
    for (int has_meta = 0; has_meta < 2; has_meta++) {
        struct binary_storage storage;
        struct binary_command built;
        binary_translate(request, has_meta, &storage, &built);
        if (built.command.error != NULL) {
            assert(request->key.length > LONGEST_BASE64_KEY && !token_can_hold(request->key));
            continue;
        }
        check_command(request, &built);
        if (built.lacks_initial) {
            binary_creating(request, &storage, &built);
            check_command(request, &built);
        }
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const struct framer_limits limits = {3000, 100, 2500};
    struct slice input = {(const char *)data, size};
    for (struct binary_request request;
         binary_peek(&limits, input, &request) && !request.is_last;) {
        assert(request.length >= BINARY_HEADER_LENGTH && request.length <= input.length);
        if (request.error == NULL && request.kind <= BINARY_DELETE)
            check_request(&request);
        if (request.discard > input.length - request.length)
            break;
        input = slice_after(input, request.length + request.discard);
    }
    return 0;
}
