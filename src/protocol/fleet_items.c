#include "protocol/fleet_items.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/decimal.h"

/* A gate is its token times this, plus the number of sweeps that have shut it. */
#define GATE_STEP 10000000

struct fleet_key fleet_key(const char *kind, uint64_t id)
{
    struct fleet_key key;
    snprintf(key.text, sizeof key.text, FLEET_KEY_PREFIX "%s:%016" PRIx64, kind, id);
    return key;
}

char *journal_put_hint(char out[KEY_MAX_LENGTH + 3], struct slice key)
{
    *out = (char)key.length;
    return slice_put(slice_put(out + 1, key), SLICE("\r\n"));
}

char *journal_put_segment(char out[SEGMENT_NAME_LENGTH + 3], uint64_t segment)
{
    return out + snprintf(out, SEGMENT_NAME_LENGTH + 3, "%016" PRIx64 "\r\n", segment);
}

bool journal_take_hint(struct slice *segment, struct slice *key)
{
    size_t length = segment->length > 0 ? (unsigned char)segment->data[0] : 0;
    if (length == 0 || length > KEY_MAX_LENGTH || length >= segment->length)
        return false;
    *key = (struct slice){segment->data + 1, length};
    if (fleet_owns_key(*key) || (!token_can_hold(*key) && length > KEY_MAX_LENGTH / 4 * 3))
        return false;
    *segment = slice_after(*segment, 1 + length);
    return true;
}

bool journal_take_segment(struct slice *index, uint64_t *segment)
{
    static const char digits[] = "0123456789abcdef";
    if (index->length < SEGMENT_NAME_LENGTH)
        return false;
    *segment = 0;
    ARRAY_EACH (byte, index->data, SEGMENT_NAME_LENGTH) {
        const char *digit = memchr(digits, *byte, sizeof digits - 1);
        if (digit == NULL)
            return false;
        *segment = *segment << 4 | (uint64_t)(digit - digits);
    }
    *index = slice_after(*index, SEGMENT_NAME_LENGTH);
    return true;
}

char *journal_put_gate(char out[SEGMENT_NAME_LENGTH + 3], uint64_t token)
{
    return out + snprintf(out, SEGMENT_NAME_LENGTH + 3, "%" PRIu64 "\r\n",
                          INDEX_TOKEN(token) * GATE_STEP);
}

static uint64_t token_or_zero(uint64_t number)
{
    return number == INDEX_TOKEN(number) ? number : 0;
}

uint64_t journal_gate_token(struct slice gate)
{
    uint64_t number;
    return decimal_parse(gate, &number) ? token_or_zero(number / GATE_STEP) : 0;
}

uint64_t journal_take_index_token(struct slice *index)
{
    uint64_t number;
    return journal_take_segment(index, &number) ? token_or_zero(number) : 0;
}

bool journal_gate_is_open(struct slice gate, uint64_t token)
{
    uint64_t number;
    return decimal_parse(gate, &number) && number == token * GATE_STEP;
}
