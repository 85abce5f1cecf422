#include "protocol/token.h"

#include "base/decimal.h"

static bool is_blank(char byte)
{
    return byte >= '\t' && byte <= '\r';
}

/* memcached uses strtol, which skips blanks, and then ignores whatever follows a blank. */
static bool parse_magnitude(struct slice token, bool *negative, uint64_t *magnitude)
{
    while (token.length > 0 && is_blank(token.data[0]))
        token = slice_after(token, 1);
    *negative = slice_starts_with(token, SLICE("-"));
    if (*negative || slice_starts_with(token, SLICE("+")))
        token = slice_after(token, 1);
    return decimal_take(&token, magnitude) && (token.length == 0 || is_blank(token.data[0]));
}

bool token_unsigned(struct slice token, uint64_t *number)
{
    bool negative;
    return parse_magnitude(token, &negative, number) && (!negative || *number == 0);
}

bool token_signed(struct slice token, int64_t *number)
{
    bool negative;
    uint64_t magnitude;
    if (!parse_magnitude(token, &negative, &magnitude) ||
        magnitude > (uint64_t)INT64_MAX + negative)
        return false;
    *number = (int64_t)(negative ? 0 - magnitude : magnitude);
    return true;
}

bool token_exptime(struct slice token, int32_t *exptime)
{
    int64_t number;
    if (!token_signed(token, &number))
        return false;
    *exptime = (int32_t)number;
    return true;
}
