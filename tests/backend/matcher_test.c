#include "support/unit.h"

#include "backend/matcher.h"
#include "backend/send_queue.h"

#define NO_MEMORY "SERVER_ERROR out of memory writing get response\r\n"

static _Atomic ptrdiff_t total;
static struct blocks blocks = {.total = &total};
static struct send_queue queue;
static struct matcher matcher;
static struct buffer input, output;
static char answers[512];

/* Notes "KEY:LINE;" for each answer, where LINE is the first word of the reply. */
static void on_matched(struct matcher *unused, struct message *message, const struct reply *reply)
{
    struct slice line = reply != NULL ? reply->line : SLICE("miss");
    char *end = slice_put(slice_put(strchr(answers, '\0'), message->key), SLICE(":"));
    *slice_put(slice_put(end, token_next(&line)), SLICE(";")) = '\0';
    message_free(&blocks, message);
}

static void write_queued(void)
{
    buffer_clear(&output, &blocks);
    for (struct message *next; (next = queue.messages.first) && matcher_may_take(&matcher, next);) {
        if (message_is_retrieval(next)) {
            send_queue_write_retrievals(&queue, &output, &blocks, 0, &matcher.awaiting);
        } else {
            message_write(next, 0, UINT16_MAX, &output, &blocks);
            message_queue_push(&matcher.awaiting, send_queue_pop(&queue));
        }
    }
}

/* Queues and writes the commands in `script`, which has a comma after each. */
static void write_commands(const char *script)
{
    matcher = (struct matcher){.matched = on_matched, .value_limit = 10};
    matcher_reset(&matcher);
    send_queue_init(&queue);
    buffer_clear(&input, &blocks);
    answers[0] = '\0';
    for (const char *comma; (comma = strchr(script, ',')) != NULL; script = comma + 1) {
        struct command command;
        command_parse(slice_between(script, comma), &command);
        send_queue_add(&queue,
                       message_create(&blocks, sizeof(struct message), &command, SLICE("")));
    }
    write_queued();
}

/* Delivers `text` a byte at a time, and returns the last status other than MATCHER_WAITS. */
static enum matcher_status receive(const char *text)
{
    enum matcher_status result = MATCHER_WAITS;
    struct problem problem;
    for (; *text != '\0' && result != MATCHER_BAD_REPLY; text++) {
        buffer_append(&input, &blocks, (struct slice){text, 1});
        enum matcher_status status = matcher_read(&matcher, &input, &problem);
        result = status != MATCHER_WAITS ? status : result;
    }
    return result;
}

static void resend(void)
{
    send_queue_add_in_front(&queue, &matcher.unanswered);
    write_queued();
}

static void gets_share_a_line_and_only_writes_to_other_keys_overtake_them(void **state)
{
    write_commands("get a,delete x,get b,delete b,get c,");
    assert_slice(buffer_contents(&output), "delete x\r\nget a b\r\ndelete b\r\nget c\r\n");
    receive("DELETED\r\nVALUE b 0 1\r\nv\r\nEND\r\nDELETED\r\nEND\r\n");
    assert_string_equal(answers, "x:DELETED;a:miss;b:VALUE;b:DELETED;c:miss;");
}

static void one_key_twice_in_a_line_gets_two_answers(void **state)
{
    write_commands("get a,get b,get a,");
    assert_int_equal(receive("VALUE a 0 1\r\nv\r\nVALUE a 0 1\r\nw\r\nEND\r\n"), MATCHER_WAITS);
    assert_string_equal(answers, "a:VALUE;b:miss;a:VALUE;");
}

static void a_reply_that_does_not_fit_is_nobodys_answer(void **state)
{
    static const char *const cases[][2] = {
        {"get a,", "VALUE b 0 1\r\nv\r\n"},
        {"get a,", "STORED\r\n"},
        {"delete a,", "END\r\n"},
        {"mg a v O1,", "VA 1 O2\r\nv\r\n"},
    };
    for (size_t index = 0; index < COUNT_OF(cases); index++) {
        write_commands(cases[index][0]);
        assert_int_equal(receive(cases[index][1]), MATCHER_BAD_REPLY);
        assert_string_equal(answers, "");
        message_free(&blocks, matcher.awaiting.first);
    }
}

static void a_value_past_the_limit_fails_only_its_own_get(void **state)
{
    write_commands("get a,get b,");
    receive("VALUE a 0 15\r\nVALUE b 0 1\r\nxx\r\nVALUE b 0 1\r\nv\r\nEND\r\n");
    assert_string_equal(answers, "a:SERVER_ERROR;b:VALUE;");
    assert_int_equal(buffer_length(&input), 0);
}

static void a_quiet_ma_ends_at_its_mn_with_or_without_a_reply(void **state)
{
    write_commands("ma a q,ma b q,delete c,");
    receive("MN\r\nNF\r\nMN\r\nDELETED\r\n");
    assert_string_equal(answers, "a:miss;b:NF;c:DELETED;");
}

static void keys_of_a_line_that_failed_are_asked_for_alone(void **state)
{
    write_commands("get a,get b,");
    assert_int_equal(receive(NO_MEMORY "VERSION 1\r\n"), MATCHER_WANTS_VERSION);
    assert_string_equal(answers, "");
    resend();
    assert_slice(buffer_contents(&output), "get a\r\nget b\r\n");
    receive("END\r\n" NO_MEMORY "VERSION 1\r\n");
    assert_string_equal(answers, "a:miss;b:SERVER_ERROR;");
}

static void a_command_whose_reply_was_dropped_is_repeated_only_if_that_is_safe(void **state)
{
    write_commands("incr n 1,delete d,get a,");
    receive(NO_MEMORY "VERSION 1\r\n");
    assert_string_equal(answers, "n:SERVER_ERROR;a:SERVER_ERROR;");
    resend();
    assert_slice(buffer_contents(&output), "delete d\r\n");
    receive("NOT_FOUND\r\n");
}

static void a_get_is_not_repeated_behind_a_later_write_of_its_key(void **state)
{
    write_commands("get a,get b,delete a,");
    receive(NO_MEMORY "DELETED\r\nVERSION 1\r\n");
    assert_string_equal(answers, "a:miss;a:DELETED;");
    resend();
    assert_slice(buffer_contents(&output), "get b\r\n");
    receive("END\r\n");
}

static void ignore(struct message *message, enum outcome outcome, const struct reply *reply)
{
}

static void the_end_of_stats_is_not_taken_for_that_of_a_get(void **state)
{
    write_commands("incr n 1,get a,stats,");
    for (struct message *message = matcher.awaiting.first; message != NULL; message = message->next)
        message->done = ignore;
    receive(NO_MEMORY "STAT pid 1\r\nSTAT uptime 2\r\nEND\r\nVERSION 1\r\n");
    assert_string_equal(answers, "n:SERVER_ERROR;a:SERVER_ERROR;:END;");
}

static int free_blocks(void **state)
{
    buffer_clear(&input, &blocks);
    buffer_clear(&output, &blocks);
    blocks_clear(&blocks);
    return 0;
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(gets_share_a_line_and_only_writes_to_other_keys_overtake_them),
        cmocka_unit_test(one_key_twice_in_a_line_gets_two_answers),
        cmocka_unit_test(a_reply_that_does_not_fit_is_nobodys_answer),
        cmocka_unit_test(a_value_past_the_limit_fails_only_its_own_get),
        cmocka_unit_test(a_quiet_ma_ends_at_its_mn_with_or_without_a_reply),
        cmocka_unit_test(keys_of_a_line_that_failed_are_asked_for_alone),
        cmocka_unit_test(a_command_whose_reply_was_dropped_is_repeated_only_if_that_is_safe),
        cmocka_unit_test(the_end_of_stats_is_not_taken_for_that_of_a_get),
        cmocka_unit_test(a_get_is_not_repeated_behind_a_later_write_of_its_key),
    };
    return cmocka_run_group_tests(tests, NULL, free_blocks);
}
