#include "support/unit.h"

#include <stdio.h>

#include "record/text.h"

#define RING "current 1 server=a:1 server=b:1\n"

static struct record parse(const char *lines)
{
    char text[1000];
    struct record record;
    snprintf(text, sizeof text, "mcring-fleet 1\n%s", lines);
    assert_int_equal(record_parse(&record, slice_of(text)), RECORD_VALID);
    return record;
}

static uint64_t first_server(const struct record *record)
{
    struct numbers ids = record_servers(record, RING_CURRENT, 1);
    uint64_t id = ids.items[0];
    free(ids.items);
    return id;
}

/* Proxies of other releases must name servers and write records in the same way. */
static void the_format_is_fixed(void **state)
{
    static const char text[] = "mcring-fleet 1\n"
                               "origin 5 2\n"
                               "current 1 server=127.0.0.1:20680\n"
                               "announced 2 server=b:1\n"
                               "former 3 server=c:1\n"
                               "proposal 4 6 host (pid 1)\n"
                               "debt 211031183913156 2 1 3 2 1 0 1 3 0\n"
                               "address 211031183913156 2 2001:db8::1 20680\n"
                               "journals 211031183913156 2 9 7 8\n";
    struct record record;
    assert_int_equal(record_parse(&record, slice_of(text)), RECORD_VALID);
    struct slice written = record_format(&record);
    assert_slice(written, text);
    free((char *)written.data);
    record_free(&record);
}

static void the_later_rings_and_the_higher_counts_win(void **state)
{
    for (int order = 0; order < 2; order++) {
        struct record records[] = {parse("origin 5 2\n" RING),
                                   parse("origin 5 3\n" RING "announced 2 server=c:1\n")};
        uint64_t server = first_server(&records[0]);
        record_raise(&records[0], server, DEBT_OPENED, 2);
        record_add_note(&records[0], (struct outage_note){server, 1, 9, 7});
        record_add_note(&records[0], (struct outage_note){server, 2, 9, 7});
        record_raise(&records[1], server, DEBT_OPENED, 1);
        record_raise(&records[1], server, DEBT_CLOSED, 1);

        struct record *merged = &records[order];
        record_merge(merged, &records[1 - order]);
        assert_int_equal(merged->rings[RING_ANNOUNCED].id, 2);
        assert_true(debt_takes_hints(record_debt(merged, server)));
        assert_int_equal(merged->note_count, 1);
        assert_int_equal(merged->notes[0].serial, 2);

        record_raise(merged, server, DEBT_SEALED, 2);
        record_tidy(merged);
        assert_false(debt_takes_hints(record_debt(merged, server)));
        assert_true(debt_is_owed(record_debt(merged, server)));
        record_free(merged);
    }
}

static void a_quarantine_lets_its_server_serve_and_lasts_until_it_is_closed(void **state)
{
    struct record record = parse("origin 5 2\n" RING);
    uint64_t server = first_server(&record);
    record_raise(&record, server, DEBT_OPENED, 1);
    record_add_note(&record, (struct outage_note){server, 1, 40, NOTE_OPENED});
    record_add_note(&record, (struct outage_note){server, 1, 40, NOTE_DESERTED + 2});
    record_tidy(&record);
    struct debt debt = record_debt(&record, server);
    assert_true(debt_is_behind(debt) && debt.opened_at == 40 && debt.deserted_at == 42);

    record_add_note(&record, (struct outage_note){server, 1, 77, NOTE_REPLAYED});
    record_tidy(&record);
    debt = record_debt(&record, server);
    assert_true(!debt_is_behind(debt) && debt_is_owed(debt) && debt.quarantine == 77);
    assert_int_equal(record.note_count, 1);

    record_raise(&record, server, DEBT_OPENED, 2);
    record_tidy(&record);
    debt = record_debt(&record, server);
    assert_true(debt_is_behind(debt) && debt.quarantine == 77);

    record_raise(&record, server, DEBT_CLOSED, 1);
    record_tidy(&record);
    debt = record_debt(&record, server);
    assert_true(debt_is_behind(debt) && debt.quarantine == 0);
    record_free(&record);
}

static void departed_servers_are_bounded_and_those_owed_a_flush_stay(void **state)
{
    struct record record = parse("origin 5 2\n" RING);
    for (uint64_t server = 1; server <= 1000; server++)
        record_raise(&record, server, DEBT_LEFT, server);
    record_raise(&record, 1, DEBT_FLUSH_OWED, 1);
    record_tidy(&record);
    assert_int_equal(record.debt_count, 64);
    assert_true(debt_is_owed(record_debt(&record, 1)));
    assert_int_equal(record_debt(&record, 1000).counts[DEBT_LEFT], 1000);
    record_free(&record);
}

static void damaged_text_is_no_record(void **state)
{
    static const char *const texts[] = {
        "",
        "mcring-fleet 1\norigin 5 2\n",
        "mcring-fleet 1\n" RING,
        "mcring-fleet 1\norigin 5 2\n" RING RING,
        "mcring-fleet 1\norigin 5 2\n" RING "debt 1 2\n",
        "mcring-fleet 1\norigin 5 2\n" RING "proposal 1 1 \033[0m\n",
        "mcring-fleet 1\norigin 5 2\n" RING "proposal 1 1",
        "mcring-fleet 1\norigin 5 18446744073709551615\n" RING,
    };
    struct record record;
    ARRAY_EACH (text, texts, COUNT_OF(texts))
        assert_int_equal(record_parse(&record, slice_of(*text)), RECORD_INVALID);
    assert_int_equal(record_parse(&record, SLICE("mcring-fleet 2\n?")), RECORD_OF_LATER_FORMAT);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_format_is_fixed),
        cmocka_unit_test(the_later_rings_and_the_higher_counts_win),
        cmocka_unit_test(a_quarantine_lets_its_server_serve_and_lasts_until_it_is_closed),
        cmocka_unit_test(departed_servers_are_bounded_and_those_owed_a_flush_stay),
        cmocka_unit_test(damaged_text_is_no_record),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
