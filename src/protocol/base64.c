#include "protocol/base64.h"

#include <stdint.h>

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
        size_t count = bytes.length - start < 3 ? bytes.length - start : 3;
        uint32_t bits = 0;
        for (size_t index = 0; index < 3; index++)
            bits = bits << 8 | (index < count ? (unsigned char)bytes.data[start + index] : 0);
        for (size_t index = 0; index < 4; index++)
            *out++ = (char)(index <= count ? alphabet[bits >> (18 - 6 * index) & 63] : '=');
    }
    return out;
}
