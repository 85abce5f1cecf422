#include "simulator/memcached/meta_flags.h"

#define LONGEST_OPAQUE 31
#define MOST_META_WORDS 19

static bool is_known(const struct call *call, char letter)
{
    switch (letter) {
    case 'b':
        return call_has(call, HAS_FINAL_META);
    case 'S':
        return !call_has(call, HAS_FINAL_META);
    case 'P':
    case 'L':
        return call_has(call, HAS_PROXY_HINTS);
    case 'E':
    case 'x':
        return call_has(call, HAS_EXPLICIT_CAS);
    default:
        return letter != '\0' && strchr("vftcukqshlOTNRFCIMJD", letter) != NULL;
    }
}

static bool read_expiry(const struct call *call, struct slice text, int64_t *expires)
{
    int32_t exptime;
    if (!word_to_signed(text, &exptime))
        return false;
    *expires = cache_expiry(call->cache, exptime);
    return true;
}

static bool read_argument(const struct call *call, char letter, struct slice text,
                          struct meta_flags *flags)
{
    switch (letter) {
    case 'T':
        return read_expiry(call, text, &flags->expires);
    case 'N':
        return read_expiry(call, text, &flags->created_expires);
    case 'R':
        return read_expiry(call, text, &flags->refresh_before);
    case 'F':
        return word_to_unsigned(text, &flags->client_flags);
    case 'C':
        return word_to_unsigned(text, &flags->expected_cas);
    case 'E':
        return word_to_unsigned(text, &flags->explicit_cas);
    case 'J':
        return word_to_unsigned(text, &flags->initial);
    case 'D':
        return word_to_unsigned(text, &flags->delta);
    case 'S':
        return word_to_signed(text, &flags->length) && flags->length >= 0;
    case 'M':
        flags->mode = (char)(text.length == 1 ? text.data[0] : '?');
        return true;
    default:
        return true;
    }
}

const char *meta_flags_read(struct call *call, size_t first, struct meta_flags *flags)
{
    *flags = (struct meta_flags){call->words[1], call->words + first, call->word_count - first,
                                 .delta = 1};
    if (call->word_count > MOST_META_WORDS)
        return "CLIENT_ERROR options flags too long";
    ARRAY_EACH (word, flags->words, flags->count) {
        char letter = word->data[0];
        if (!is_known(call, letter))
            return "CLIENT_ERROR invalid flag";
        if (meta_flags_have(flags, letter))
            return "CLIENT_ERROR duplicate flag";
        flags->letters |= UINT64_C(1) << (letter - 'A');
        if (!read_argument(call, letter, slice_after(*word, 1), flags))
            return "CLIENT_ERROR bad token in command line format";
        if (letter == 'O' && word->length > 1 + LONGEST_OPAQUE)
            return "CLIENT_ERROR opaque token too long";
    }
    if (!call->cache->options.has_wide_flags)
        flags->client_flags &= UINT32_MAX;
    if (meta_flags_have(flags, 'b'))
        flags->key = word_from_base64(flags->key, call->decoded_key);
    return flags->key.length > 0 ? NULL : "CLIENT_ERROR error decoding key";
}
