#include "simulator/memcached/words.h"

#include "base/decimal.h"

static const char alphabet[64] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";

static bool starts_with_space(struct slice text)
{
    return text.length > 0 && (*text.data == ' ' || (*text.data >= '\t' && *text.data <= '\r'));
}

static bool read_number(struct slice word, bool *is_negative, uint64_t *magnitude)
{
    struct slice rest = word;
    while (starts_with_space(rest))
        rest = slice_after(rest, 1);
    *is_negative = slice_starts_with(rest, SLICE("-"));
    rest = slice_after(rest, *is_negative || slice_starts_with(rest, SLICE("+")));
    *magnitude = 0;
    /* memcached takes white space that is followed by no digit for 0. */
    if (rest.length == 0 || *rest.data < '0' || *rest.data > '9')
        return starts_with_space(word);
    return decimal_take(&rest, magnitude) &&
           (rest.length == 0 || *rest.data == '\0' || starts_with_space(rest));
}

bool word_to_unsigned(struct slice word, uint64_t *number)
{
    bool is_negative;
    return read_number(word, &is_negative, number) && (!is_negative || *number == 0);
}

bool word_to_signed(struct slice word, int32_t *number)
{
    bool is_negative;
    uint64_t magnitude;
    if (!read_number(word, &is_negative, &magnitude) || magnitude > INT64_MAX)
        return false;
    *number = (int32_t)(is_negative ? 0 - magnitude : magnitude);
    return true;
}

struct slice word_from_base64(struct slice word, char *out)
{
    size_t length = 0, symbols = 0;
    unsigned bits = 0, bit_count = 0;
    ARRAY_EACH (symbol, word.data, word.length) {
        const char *found = memchr(alphabet, *symbol, sizeof alphabet);
        symbols += found != NULL || *symbol == '=';
        if (found == NULL)
            continue;
        bits = bits << 6 | (unsigned)(found - alphabet);
        bit_count += 6;
        if (bit_count >= 8) {
            bit_count -= 8;
            out[length++] = (char)(bits >> bit_count);
        }
    }
    return (struct slice){out, symbols % 4 == 0 ? length : 0};
}

char *word_put_base64(char *out, struct slice bytes)
{
    for (size_t start = 0; start < bytes.length; start += 3) {
        size_t count = MIN(bytes.length - start, 3);
        unsigned group = 0;
        for (size_t index = 0; index < count; index++)
            group |= (unsigned)(unsigned char)bytes.data[start + index] << (16 - 8 * index);
        for (size_t index = 0; index < 4; index++)
            *out++ = (char)(index <= count ? alphabet[group >> (18 - 6 * index) & 63] : '=');
    }
    return out;
}
