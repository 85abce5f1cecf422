#include "base/printable.h"

#include <stdint.h>

#include "base/list.h"

/* Control characters, those that are invisible or reorder a line, surrogates, and private ones. */
static const uint32_t unprintable[][2] = {
    {0, 0x1f},        {0x7f, 0xa0},     {0xad, 0xad},     {0x61c, 0x61c},
    {0x180e, 0x180e}, {0x200b, 0x200f}, {0x2028, 0x202f}, {0x2060, 0x206f},
    {0xd800, 0xf8ff}, {0xfeff, 0xfeff}, {0xfff0, 0xffff}, {0xe0000, UINT32_MAX},
};

size_t printable_length(struct slice text)
{
    static const uint32_t least[] = {0, 0, 0x80, 0x800, 0x10000};
    uint32_t code = text.length > 0 ? (unsigned char)text.data[0] : 0;
    size_t length = code < 0x80 ? 1 : code < 0xc0 ? 0 : code < 0xe0 ? 2 : code < 0xf0 ? 3 : 4;
    if (length == 0 || length > text.length || code >= 0xf8)
        return 0;
    code &= length == 1 ? 0x7f : 0x7fU >> length;
    for (size_t index = 1; index < length; index++) {
        if (((unsigned char)text.data[index] & 0xc0) != 0x80)
            return 0;
        code = code << 6 | ((unsigned char)text.data[index] & 0x3f);
    }
    for (size_t index = 0; index < COUNT_OF(unprintable); index++) {
        if (code >= unprintable[index][0] && code <= unprintable[index][1])
            return 0;
    }
    return code >= least[length] ? length : 0;
}

void printable_copy(char *out, size_t size, struct slice text)
{
    const char *end = out + size - 1;
    while (text.length > 0) {
        size_t length = printable_length(text);
        struct slice character = length > 0 ? (struct slice){text.data, length} : SLICE("?");
        if (character.length > (size_t)(end - out))
            break;
        out = slice_put(out, character);
        text = slice_after(text, character.length);
    }
    *out = '\0';
}
