#include "support/unit.h"

#include "protocol/framer.h"

static void assert_rebuilt(const char *line, uint32_t cap, const char *expected)
{
    struct command command;
    char out[COMMAND_LINE_LIMIT];
    command_parse(slice_of(line), &command);
    assert_null(command.error);
    char *end = command_put(out, &command, (struct lifetime_cap){cap, 1700000000});
    assert_slice(slice_between(out, end - 2), expected);
}

static void lines_are_rebuilt_in_plain_form(void **state)
{
    assert_rebuilt("  set  k +01 4294967297 1\tx noreply ", 0, "set k 1 1 1");
    assert_rebuilt("cas k 0 -5 0 18446744073709551615 junk", 0,
                   "cas k 0 -5 0 18446744073709551615");
    assert_rebuilt("delete noreply", 0, "delete noreply 0");
    assert_rebuilt("delete k 0 noreply", 0, "delete k");
    assert_rebuilt("flush_all 0 noreply", 0, "flush_all");
    assert_rebuilt("flush_all 10", 0, "flush_all 10");
    assert_rebuilt("mg k  quux v Zfuture", 0, "mg k v Zfuture");
    assert_rebuilt("ma k q N0", 0, "ma k q N0");
}

static void lifetimes_are_capped_but_never_lengthened(void **state)
{
    assert_rebuilt("set k 0 0 1", 60, "set k 0 60 1");
    assert_rebuilt("set k 0 59 1", 60, "set k 0 59 1");
    assert_rebuilt("set k 0 -1 1", 60, "set k 0 -1 1");
    assert_rebuilt("touch k 1700000030", 60, "touch k 1700000030");
    assert_rebuilt("touch k 1700000061", 60, "touch k 60");
    assert_rebuilt("ms k 1 F2", 60, "ms k 1 F2 T60");
    assert_rebuilt("mg k N0 T99 R500", 60, "mg k N60 T60 R500");
}

static uint8_t traits_of(const char *line)
{
    struct command command;
    command_parse(slice_of(line), &command);
    return command.traits;
}

static void meta_flags_decide_what_may_be_repeated(void **state)
{
    assert_int_equal(traits_of("ms k 1 MS T1"), TRAIT_WRITES | TRAIT_OVERWRITES);
    assert_int_equal(traits_of("ms k 1 MA"), TRAIT_WRITES | TRAIT_ONCE);
    assert_int_equal(traits_of("md k C1"), TRAIT_WRITES | TRAIT_ONCE);
    assert_int_equal(traits_of("md k I"), TRAIT_WRITES);
    assert_int_equal(traits_of("mg k v f k q s O1"), TRAIT_FETCHES | TRAIT_PLAIN_META);
    assert_int_equal(traits_of("mg k v h"), TRAIT_FETCHES);
    assert_int_equal(traits_of("mg k T1"), TRAIT_FETCHES | TRAIT_WRITES);
    assert_int_equal(traits_of("mg k N1"), TRAIT_FETCHES | TRAIT_WRITES | TRAIT_ONCE);
}

static void base64_matches_rfc_4648_and_is_strict(void **state)
{
    static const char *const pairs[][2] = {{"f", "Zg=="}, {"fo", "Zm8="}, {"foobar", "Zm9vYmFy"}};
    static const char *const invalid[] = {"", "Zg", "Z===", "====", "Zg==Zg==", "Z!g="};
    char out[16];
    for (size_t index = 0; index < COUNT_OF(pairs); index++) {
        assert_slice(slice_between(out, base64_put(out, slice_of(pairs[index][0]))),
                     pairs[index][1]);
        size_t length = base64_decode(slice_of(pairs[index][1]), out);
        assert_slice(slice_between(out, out + length), pairs[index][0]);
    }
    for (size_t index = 0; index < COUNT_OF(invalid); index++)
        assert_int_equal(base64_decode(slice_of(invalid[index]), out), 0);
}

/* Feeds `script` in steps of `step` bytes, and lists each frame as its error or as verb=value. */
static char *put_frames(char *out, struct slice script, size_t step)
{
    static const struct framer_limits limits = {
        .line_length = 40, .value_size = 8, .waiting_bytes = 99};
    struct framer framer = {0};
    size_t start = 0;
    for (size_t end = 0; end < script.length;) {
        end = end + step < script.length ? end + step : script.length;
        for (bool found = true; found;) {
            start += framer_skip(&framer, slice_between(script.data + start, script.data + end));
            char *input = exact_copy(script.data + start, end - start);
            struct frame frame;
            found = end > start &&
                    framer_peek(&framer, &limits, (struct slice){input, end - start}, &frame);
            if (found && frame.command.error != NULL)
                out = slice_put(slice_put(out, frame.evicts ? SLICE("evict ") : SLICE("")),
                                slice_of(frame.command.error));
            else if (found)
                out =
                    slice_put(slice_put(slice_put(out, verbs[frame.command.verb].name), SLICE("=")),
                              frame.value);
            if (found) {
                framer_accept(&framer, &frame);
                start += frame.length;
            }
            free(input);
        }
    }
    return out;
}

static void frames_do_not_depend_on_how_input_arrives(void **state)
{
    struct slice script = SLICE("get a b\n"
                                "set a 0 0 4\r\n\r\n\r\n\r\n"
                                "set a x 0 4\r\nmn\r\n\r\n"
                                "ms a 9\r\nversion\r\n\r\n"
                                "add a 0 0 9\r\nversion\r\n\r\n"
                                "set a 0 0 1\r\ntoo long\r\n"
                                "get aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa\r\n"
                                "ms a 0\r\n\r\n"
                                "quit\r\n"
                                "set a 0 0 1\r\n");
    for (size_t step = 1; step <= script.length; step++) {
        char out[512];
        assert_slice(slice_between(out, put_frames(out, script, step)),
                     "get=set=\r\n\r\n\r\n" ERROR_FORMAT
                     "evict " ERROR_TOO_LARGE ERROR_TOO_LARGE ERROR_DATA_CHUNK ERROR_LINE_TOO_LONG
                     "ms=\r\nquit=");
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(lines_are_rebuilt_in_plain_form),
        cmocka_unit_test(lifetimes_are_capped_but_never_lengthened),
        cmocka_unit_test(meta_flags_decide_what_may_be_repeated),
        cmocka_unit_test(base64_matches_rfc_4648_and_is_strict),
        cmocka_unit_test(frames_do_not_depend_on_how_input_arrives),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
