#include "support/unit.h"

#include "protocol/reply.h"

static void assert_parses_bytewise(const char *text, const char *binary_key, enum reply_kind kind)
{
    for (size_t length = 0; length <= strlen(text); length++) {
        char *input = exact_copy(text, length);
        struct reply reply;
        enum reply_status status =
            reply_parse((struct slice){input, length}, slice_of(binary_key), &reply);
        if (length < strlen(text)) {
            assert_true(status == REPLY_LACKS_LINE || status == REPLY_LACKS_VALUE);
        } else {
            assert_int_equal(status, REPLY_COMPLETE);
            assert_int_equal(reply.kind, kind);
            assert_int_equal(reply.length, length);
        }
        free(input);
    }
}

static void a_reply_is_complete_at_its_last_byte_and_no_sooner(void **state)
{
    assert_parses_bytewise("VALUE k\r 1 5 99\r\nEND\r\n\r\n", "", REPLY_VALUE);
    assert_parses_bytewise("VA 0 t-1 W\r\n\r\n", "", REPLY_META_VALUE);
    assert_parses_bytewise("END\r\n", "", REPLY_END);
    assert_parses_bytewise("EN Oa\r\n", "", REPLY_META_MISS);
    assert_parses_bytewise("18446744073709551615\r\n", "", REPLY_NUMBER);
    assert_parses_bytewise("SERVER_ERROR out of memory\r\n", "", REPLY_SERVER_ERROR);
    assert_parses_bytewise("HD ka\r\nEN\r\n W\r\n", "a\r\nEN\r\n", REPLY_META_DONE);
    assert_parses_bytewise("HD kYQpi b\r\n", "a\nb", REPLY_META_DONE);
    assert_parses_bytewise("ME \n\r exp=-1\r\n", "\n\r", REPLY_META_DEBUG);
}

static void anything_else_is_invalid(void **state)
{
    static const char *const invalid[] = {
        "\n",
        "\r\n",
        "END\n",
        "ERRORS\r\n",
        "ENDING\r\n",
        "STORED x\r\n",
        "12x\r\n",
        "VALUE\r\n",
        "VALUE k 0\r\n",
        "VALUE k 0 -1\r\n",
        "VALUE k 0 1 2 3\r\n",
        "VA 4294967297\r\n",
        "VA 1\r\nabc",
    };
    struct reply reply;
    for (size_t index = 0; index < COUNT_OF(invalid); index++)
        assert_int_equal(reply_parse(slice_of(invalid[index]), SLICE(""), &reply), REPLY_INVALID);
}

static void a_raw_key_is_not_taken_for_the_opaque(void **state)
{
    struct reply reply;
    assert_int_equal(reply_parse(SLICE("HD ka Ob Oc\r\n"), SLICE("a Ob"), &reply), REPLY_COMPLETE);
    assert_slice(reply_flag(&reply, 'O'), "Oc");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_reply_is_complete_at_its_last_byte_and_no_sooner),
        cmocka_unit_test(anything_else_is_invalid),
        cmocka_unit_test(a_raw_key_is_not_taken_for_the_opaque),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
