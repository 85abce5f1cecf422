#include "base/quantity.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>

#include "base/clock.h"
#include "base/decimal.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/text.h"

#define MILLION UINT64_C(1000000)

/* For each kind the spellings that mcring prints come first, largest first. */
static const struct unit {
    enum quantity_kind kind;
    const char *name;
    uint64_t size;
} units[] = {
    {QUANTITY_COUNT, "", 1},
    {QUANTITY_WEIGHT, "", MILLION},
    {QUANTITY_DURATION, "d", DAY_MS},
    {QUANTITY_DURATION, "h", HOUR_MS},
    {QUANTITY_DURATION, "m", MINUTE_MS},
    {QUANTITY_DURATION, "s", SECOND_MS},
    {QUANTITY_DURATION, "ms", 1},
    {QUANTITY_DURATION, "min", MINUTE_MS},
    {QUANTITY_DURATION, "sec", SECOND_MS},
    {QUANTITY_SIZE, "GiB", GIB},
    {QUANTITY_SIZE, "MiB", MIB},
    {QUANTITY_SIZE, "KiB", KIB},
    {QUANTITY_SIZE, "B", 1},
    /* memcached's own options count these in powers of two as well. */
    {QUANTITY_SIZE, "GB", GIB},
    {QUANTITY_SIZE, "MB", MIB},
    {QUANTITY_SIZE, "KB", KIB},
    {QUANTITY_SIZE, "G", GIB},
    {QUANTITY_SIZE, "M", MIB},
    {QUANTITY_SIZE, "K", KIB},
};

static const char *const expectations[] = {
    [QUANTITY_COUNT] = "a whole number, without separators",
    [QUANTITY_DURATION] = "a duration with a unit (ms, s, m, h or d), such as 500ms or 1.5s",
    [QUANTITY_SIZE] = "a size with a unit (B, KiB, MiB or GiB), such as 16MiB",
    [QUANTITY_WEIGHT] = "a number such as 2 or 0.5, with at most six decimals",
};

static bool take_millionths(struct slice *text, uint64_t *millionths)
{
    *millionths = 0;
    if (!slice_starts_with(*text, SLICE(".")))
        return true;
    *text = slice_after(*text, 1);
    size_t length = text->length;
    if (!decimal_take(text, millionths) || length - text->length > 6)
        return false;
    for (size_t digits = length - text->length; digits < 6; digits++)
        *millionths *= 10;
    return true;
}

static const struct unit *find_unit(enum quantity_kind kind, struct slice name)
{
    for (size_t index = 0; index < COUNT_OF(units); index++) {
        if (units[index].kind == kind && text_is(name, units[index].name))
            return &units[index];
    }
    return NULL;
}

static bool parse(struct slice text, enum quantity_kind kind, uint64_t *value)
{
    uint64_t whole, millionths;
    /* "1.000" is a thousand in much of the world. */
    if (kind == QUANTITY_COUNT && memchr(text.data, '.', text.length) != NULL)
        return false;
    if (!decimal_take(&text, &whole) || !take_millionths(&text, &millionths))
        return false;
    const struct unit *unit = find_unit(kind, text_trim(text));
    if (unit == NULL || millionths * unit->size % MILLION != 0)
        return false;
    if (__builtin_mul_overflow(whole, unit->size, value) ||
        __builtin_add_overflow(*value, millionths * unit->size / MILLION, value))
        *value = UINT64_MAX;
    return true;
}

bool quantity_parse(struct slice text, const struct quantity_range *range, uint64_t *value,
                    struct problem *problem)
{
    bool negative = slice_starts_with(text, SLICE("-"));
    if (!parse(slice_after(text, negative), range->kind, value))
        return problem_set(problem, "\"%s\" is not %s", log_escape(text).text,
                           expectations[range->kind]);
    if (negative || *value < range->least || *value > range->most)
        return problem_set(problem, "%s is out of range: it must be from %s to %s",
                           log_escape(text).text, quantity_format(range->kind, range->least).text,
                           quantity_format(range->kind, range->most).text);
    return true;
}

struct quantity_text quantity_format(enum quantity_kind kind, uint64_t value)
{
    struct quantity_text result;
    ARRAY_EACH (unit, units, COUNT_OF(units)) {
        if (unit->kind == kind && value % unit->size == 0 && (value > 0 || unit->size <= MILLION)) {
            snprintf(result.text, sizeof result.text, "%" PRIu64 "%s", value / unit->size,
                     unit->name);
            return result;
        }
    }
    int length = snprintf(result.text, sizeof result.text, "%" PRIu64 ".%06" PRIu64,
                          value / MILLION, value % MILLION);
    while (result.text[length - 1] == '0')
        result.text[--length] = '\0';
    return result;
}

struct quantity_text quantity_span(double seconds)
{
    struct quantity_text result;
    double unit = seconds < 120 ? 1 : seconds < 7200 ? 60 : seconds < 172800 ? 3600 : 86400;
    snprintf(result.text, sizeof result.text, "%.0f%c", unit == 1 ? ceil(seconds) : seconds / unit,
             unit == 1      ? 's'
             : unit == 60   ? 'm'
             : unit == 3600 ? 'h'
                            : 'd');
    return result;
}
