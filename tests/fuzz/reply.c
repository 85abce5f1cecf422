/* Whatever a server sends, a reply lies within it, and no shorter input passes for that reply. */
#include "fuzz.h"

#include "base/memory.h"
#include "protocol/cas.h"
#include "protocol/item.h"
#include "protocol/login.h"
#include "proxy/message.h"

static void show_to_a_client(const struct reply *reply)
{
    char *bytes = memory_resize(NULL, reply->length + CAS_GROWTH, 1);
    struct reply shown = cas_to_client(bytes, reply, cas_offset_of(UINT64_MAX));
    assert(shown.length - shown.line.length == reply->length - reply->line.length);
    free(bytes);
}

static void offer_to_a_request(struct reply *reply)
{
    _Atomic ptrdiff_t total = 0;
    struct blocks blocks = {.total = &total};
    struct command command;
    command_parse(SLICE("mg k v"), &command);
    struct message *message = message_create(&blocks, sizeof *message, &command, SLICE(""), 1);
    const char *end = slice_end(reply_bytes(reply));
    if (message_accept_reply(message, reply))
        assert(slice_end(reply_bytes(reply)) == end);
    message_free(&blocks, message);
    blocks_clear(&blocks);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char *copy = memcpy(memory_resize(NULL, size, 1), data, size);
    struct slice input = {copy, size};
    struct slice key = size % 2 ? SLICE("a\r\n b") : SLICE("");
    for (struct reply reply, partial; reply_parse(input, key, &reply) == REPLY_COMPLETE;) {
        assert(reply.length <= input.length && reply.length >= reply.line.length + 2);
        enum reply_status status =
            reply_parse((struct slice){input.data, reply.length - 1}, key, &partial);
        assert(status == REPLY_LACKS_LINE || status == REPLY_LACKS_VALUE);
        input = slice_after(input, reply.length);
        if (reply.kind == REPLY_META_VALUE || reply.kind == REPLY_VALUE)
            assert(item_from_reply(&reply, 1700000000).exptime >= 0);
        show_to_a_client(&reply);
        offer_to_a_request(&reply);
    }
    struct problem problem;
    assert(login_advance(LOGIN_ASKING, input, &problem) != LOGIN_DONE);
    char storage[KEY_MAX_LENGTH];
    struct command_storage command_storage;
    struct dumped_item dumped;
    if (item_parse_dump_line(input, storage, &dumped))
        assert(item_deleting(dumped.key, &command_storage).key.length <= KEY_MAX_LENGTH);
    free(copy);
    return 0;
}
