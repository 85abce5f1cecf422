#include "base/numbers.h"

#include <stdlib.h>

#include "base/array.h"
#include "base/decimal.h"
#include "base/memory.h"

void numbers_add(struct numbers *numbers, uint64_t number)
{
    numbers->items = memory_grow(numbers->items, numbers->count, sizeof number);
    numbers->items[numbers->count++] = number;
}

void numbers_free(struct numbers *numbers)
{
    free(numbers->items);
    *numbers = (struct numbers){0};
}

int numbers_compare(const void *left, const void *right)
{
    uint64_t ours = *(const uint64_t *)left, theirs = *(const uint64_t *)right;
    return (ours > theirs) - (ours < theirs);
}

void numbers_sort(struct numbers numbers)
{
    if (numbers.count > 1)
        qsort(numbers.items, numbers.count, sizeof *numbers.items, numbers_compare);
}

bool numbers_have(struct numbers numbers, uint64_t number)
{
    return numbers.count > 0 &&
           bsearch(&number, numbers.items, numbers.count, sizeof number, numbers_compare) != NULL;
}

struct numbers numbers_parse(struct slice text)
{
    struct numbers numbers = {0};
    while (text.length > 0) {
        const char *blank = memchr(text.data, ' ', text.length);
        struct slice word = blank != NULL ? slice_between(text.data, blank) : text;
        text = slice_after(text, word.length + (blank != NULL));
        uint64_t number;
        if (!decimal_parse(word, &number)) {
            numbers_free(&numbers);
            break;
        }
        numbers_add(&numbers, number);
    }
    return numbers;
}

struct slice numbers_format(struct numbers numbers)
{
    char *text = memory_resize(NULL, numbers.count + 1, DECIMAL_MAX_DIGITS + 1), *out = text;
    ARRAY_EACH (number, numbers.items, numbers.count)
        out = decimal_put(slice_put(out, out > text ? SLICE(" ") : SLICE("")), *number);
    return slice_between(text, slice_put(out, SLICE("\r\n")));
}
