/* Any text is refused, or is a record that survives being written, merged and followed. */
#include "fuzz.h"

#include "base/numbers.h"
#include "config/load.h"
#include "config/ring.h"
#include "record/text.h"

static void assert_same(const struct record *ours, const struct record *theirs)
{
    struct slice texts[] = {record_format(ours), record_format(theirs)};
    assert(slice_equal(texts[0], texts[1]));
    free((char *)texts[0].data);
    free((char *)texts[1].data);
}

static struct record copy_of(const struct record *record)
{
    struct record copy;
    struct slice text = record_format(record);
    assert(record_parse(&copy, text) == RECORD_VALID);
    free((char *)text.data);
    assert_same(record, &copy);
    return copy;
}

static struct record merged(const struct record *first, const struct record *second)
{
    struct record result = copy_of(first), other = copy_of(second);
    record_merge(&result, &other);
    return result;
}

static void follow(const char *text)
{
    static struct ring own;
    struct problem problem;
    if (own.config == NULL) {
        own.config = config_parse(SLICE("[pool main]\nfleet = f\nserver = a\n"), "f",
                                  &(struct config_context){0}, &problem);
        own.pool = own.config->pools;
    }
    struct ring ring, again;
    if (!ring_build(&ring, slice_of(text), own, &problem))
        return;
    assert(placement_owner(ring.pool->placement, SLICE("key")) < ring.pool->servers.count);
    char *described = ring_describe(ring.pool);
    assert(ring_build(&again, slice_of(described), own, &problem));
    assert(again.pool->ring_id == ring.pool->ring_id);
    free(described);
    config_free(again.config);
    config_free(ring.config);
}

/* Directories and quarantines are stored as such lists. */
static void check_numbers(struct slice input)
{
    struct numbers numbers = numbers_parse(input);
    struct slice text = numbers_format(numbers);
    struct numbers again = numbers_parse((struct slice){text.data, text.length - 2});
    assert(again.count == numbers.count);
    for (size_t index = 0; index < again.count; index++)
        assert(again.items[index] == numbers.items[index]);
    free((char *)text.data);
    numbers_free(&again);
    numbers_free(&numbers);
}

/* A NUL byte divides the input into two records. */
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct slice input = {(const char *)data, size};
    const char *divider = memchr(data, '\0', size);
    struct record first, second = {0};
    check_numbers(input);
    if (record_parse(&first, divider != NULL ? slice_between(input.data, divider) : input) !=
        RECORD_VALID)
        return 0;
    follow(first.rings[RING_CURRENT].text);
    if (divider == NULL ||
        record_parse(&second, slice_between(divider + 1, slice_end(input))) != RECORD_VALID)
        second = copy_of(&first);
    second.origin = first.origin;
    struct record results[] = {merged(&first, &second), merged(&second, &first)};
    assert_same(&results[0], &results[1]);
    ARRAY_EACH (result, results, COUNT_OF(results))
        record_free(result);
    record_free(&first);
    record_free(&second);
    return 0;
}
