#include "support/unit.h"

#include "protocol/item.h"

#define NOW 1700000000

static struct item item_of(const char *text)
{
    struct reply reply;
    assert_int_equal(reply_parse(slice_of(text), SLICE(""), &reply), REPLY_COMPLETE);
    return item_from_reply(&reply, NOW);
}

static void remaining_lifetimes_become_exptimes(void **state)
{
    assert_int_equal(item_of("VA 1 f7 t-1 c9\r\nx\r\n").exptime, 0);
    assert_true(item_of("VA 1 f7 t-1 c9\r\nx\r\n").is_worth_copying);
    assert_int_equal(item_of("VA 0 t2592000\r\n\r\n").exptime, 2592000);
    assert_int_equal(item_of("VA 0 t2592001\r\n\r\n").exptime, NOW + 2592001);
    static const char *const skipped[] = {"VA 0 t0\r\n\r\n", "VA 0 t4294967233\r\n\r\n",
                                          "VA 0 t5 X\r\n\r\n", "VA 0 t-1 Z\r\n\r\n"};
    for (size_t index = 0; index < COUNT_OF(skipped); index++)
        assert_false(item_of(skipped[index]).is_worth_copying);
}

static void dump_lines_give_decoded_keys(void **state)
{
    char storage[KEY_MAX_LENGTH];
    struct dumped_item item;
    assert_true(item_parse_dump_line(SLICE("key=a%20%0Ab exp=-1 la=1 cas=2 fetch=no cls=1 size=63"),
                                     storage, &item));
    assert_slice(item.key, "a \nb");
    assert_int_equal(item.size, 63);
    assert_int_equal(item.cas, 2);
    assert_int_equal(item.exptime, 0);
    assert_true(item_parse_dump_line(SLICE("key=a exp=1700000100"), storage, &item));
    assert_int_equal(item.exptime, NOW + 100);
    assert_false(item_parse_dump_line(SLICE("key=a%2 exp=-1"), storage, &item));
    assert_false(item_parse_dump_line(SLICE("END"), storage, &item));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(remaining_lifetimes_become_exptimes),
        cmocka_unit_test(dump_lines_give_decoded_keys),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
