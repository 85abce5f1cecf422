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

struct slice meta_find_flag(struct slice flags, char name)
{
    for (struct slice rest = flags; rest.length > 0;) {
        const char *found = memchr(rest.data, name, rest.length);
        if (found == NULL)
            break;
        rest = slice_between(found, slice_end(flags));
        if (found == flags.data || found[-1] == ' ')
            return token_next(&rest);
        rest = slice_after(rest, 1);
    }
    return slice_after(flags, flags.length);
}

uint64_t meta_number(struct slice flags, char name)
{
    struct slice flag = meta_find_flag(flags, name);
    uint64_t number;
    return flag.length > 0 && token_unsigned(slice_after(flag, 1), &number) ? number : 0;
}

size_t meta_count_flags(struct slice flags)
{
    size_t count = 0;
    char before = ' ';
    ARRAY_EACH (byte, flags.data, flags.length) {
        count += before == ' ' && *byte != ' ';
        before = *byte;
    }
    return count;
}

static const char alphabet[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";

size_t base64_decode(struct slice text, char *out)
{
    if (text.length == 0 || text.length % 4 != 0)
        return 0;
    for (int padding = 0; padding < 2 && text.data[text.length - 1] == '='; padding++)
        text.length--;

    size_t count = 0;
    uint32_t bits = 0;
    unsigned pending = 0;
    for (size_t index = 0; index < text.length; index++) {
        const char *digit = memchr(alphabet, text.data[index], sizeof alphabet - 1);
        if (digit == NULL)
            return 0;
        bits = bits << 6 | (uint32_t)(digit - alphabet);
        pending += 6;
        if (pending >= 8) {
            pending -= 8;
            out[count++] = (char)(bits >> pending);
        }
    }
    return count;
}

char *base64_put(char *out, struct slice bytes)
{
    for (size_t start = 0; start < bytes.length; start += 3) {
        size_t count = MIN(bytes.length - start, 3);
        uint32_t bits = 0;
        for (size_t index = 0; index < 3; index++)
            bits = bits << 8 | (index < count ? (unsigned char)bytes.data[start + index] : 0);
        for (size_t index = 0; index < 4; index++)
            *out++ = (char)(index <= count ? alphabet[bits >> (18 - 6 * index) & 63] : '=');
    }
    return out;
}
