/* Whatever a server sends, a reply lies within it, and no shorter input passes for that reply. */
#include "fuzz.h"

#include "backend/matcher.h"
#include "base/list.h"
#include "base/memory.h"
#include "protocol/cas.h"
#include "protocol/item.h"
#include "protocol/login.h"
#include "protocol/probe.h"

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
    struct message *message = message_create(&blocks, sizeof *message, &command, SLICE(""));
    const char *end = slice_end(reply_bytes(reply));
    if (message_accept_reply(message, reply))
        assert(slice_end(reply_bytes(reply)) == end);
    message_free(&blocks, message);
    blocks_clear(&blocks);
}

static size_t answers;

static void count_answer(struct matcher *matcher, struct message *message,
                         const struct reply *reply)
{
    assert(reply == NULL || reply->kind != REPLY_VALUE || slice_equal(reply->key, message->key));
    answers++;
}

static size_t length_of(const struct message_queue *queue)
{
    size_t length = 0;
    for (const struct message *message = queue->first; message != NULL; message = message->next)
        length++;
    return length;
}

/* Each request is answered once, waits to be sent again, or still awaits its reply. */
static void offer_to_a_connection(struct slice input)
{
    static const char *const lines[] = {"delete a", "get a",  "get b", "ma a q",
                                        "gets b",   "mg b v", "get a"};
    _Atomic ptrdiff_t total = 0;
    struct blocks blocks = {.total = &total};
    struct matcher matcher = {.matched = count_answer, .value_limit = 100};
    struct message *messages[COUNT_OF(lines)];
    matcher_reset(&matcher);
    for (size_t index = 0; index < COUNT_OF(lines); index++) {
        struct command command;
        command_parse(slice_of(lines[index]), &command);
        messages[index] = message_create(&blocks, sizeof(struct message), &command, SLICE(""));
        messages[index]->ends_line = index != 1;
        messages[index]->shares_line = index == 1 || index == 2;
        message_queue_push(&matcher.awaiting, messages[index]);
    }
    struct buffer buffer = {0};
    struct problem problem;
    answers = 0;
    buffer_append(&buffer, &blocks, input);
    while (matcher_read(&matcher, &buffer, &problem) == MATCHER_WANTS_VERSION)
        continue;
    assert(answers + length_of(&matcher.awaiting) + length_of(&matcher.unanswered) ==
           COUNT_OF(lines));
    for (size_t index = 0; index < COUNT_OF(lines); index++)
        message_free(&blocks, messages[index]);
    buffer_clear(&buffer, &blocks);
    blocks_clear(&blocks);
}

static void offer_to_the_probes(struct slice input)
{
    struct probe probe;
    char questions[PROBE_TEXT_LIMIT];
    probe_begin(&probe, input, 0);
    for (bool asks = true;
         input.length > 0 && (!asks || probe_ask(&probe, questions) > questions);) {
        const char *end = memchr(input.data, '\r', input.length);
        struct slice line = end != NULL ? slice_between(input.data, end) : input;
        asks = probe_read_line(&probe, line);
        input = slice_after(input, line.length + 2 < input.length ? line.length + 2 : input.length);
    }
    assert(strchr(probe.release.version, ' ') == NULL);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char *copy = memcpy(memory_resize(NULL, size, 1), data, size);
    struct slice input = {copy, size};
    offer_to_a_connection(input);
    offer_to_the_probes(input);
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
