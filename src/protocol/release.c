#include "protocol/release.h"

#include <assert.h>
#include <stdio.h>

#include "base/decimal.h"
#include "base/list.h"
#include "protocol/token.h"

static_assert(FEATURE_COUNT <= 8 * sizeof(feature_set), "widen feature_set");

#define X(identifier, ...) {__VA_ARGS__},
const struct feature_facts features[] = {FEATURES(X)};
#undef X

/* A text that is no release number is taken for a release that has none of the known faults. */
static uint64_t number_of(struct slice text)
{
    uint64_t parts[3];
    for (size_t index = 0; index < 3; index++) {
        if (!decimal_take(&text, &parts[index]) || parts[index] > 999)
            return RELEASE_NUMBER(1, 6, 18);
        text = slice_after(text, slice_starts_with(text, SLICE(".")));
    }
    return RELEASE_NUMBER(parts[0], parts[1], parts[2]);
}

static feature_set features_by_number(uint64_t number)
{
    /* These stand until `stats settings` says otherwise, which some services refuse to do. */
    feature_set set =
        FEATURE_CAS | FEATURE_EVICTIONS | FEATURE_KEY_DUMP | FEATURE_FLUSH | FEATURE_FLUSH_ENABLED;
    set |= number >= RELEASE_NUMBER(1, 6, 9) ? FEATURE_HASH_DUMP : 0;
    set |= number >= RELEASE_NUMBER(1, 6, 13) ? FEATURE_CAS_DELETE : 0;
    set |= number >= RELEASE_NUMBER(1, 6, 14) ? FEATURE_LONG_LINES : 0;
    set |= number >= RELEASE_NUMBER(1, 6, 18) ? FEATURE_MISS_ECHO : 0;
    set |= number < RELEASE_NUMBER(1, 6, 25) ? FEATURE_EXACT_FLUSH : 0;
    return set;
}

struct release release_from_version(struct slice text)
{
    struct slice word = token_next(&text);
    struct release release = {"unknown", features_by_number(number_of(word))};
    for (size_t index = 0; index < word.length && index + 1 < sizeof release.version; index++) {
        char byte = word.data[index];
        release.version[index] = (char)(byte > ' ' && byte < 0x7f ? byte : '?');
        release.version[index + 1] = '\0';
    }
    return release;
}

struct feature_list release_lacks(feature_set present)
{
    struct feature_list list = {"none"};
    char *out = list.text;
    for (size_t index = 0; index < FEATURE_COUNT; index++) {
        if (present >> index & 1)
            continue;
        out = slice_put(out, out > list.text ? SLICE(",") : SLICE(""));
        out = slice_put(out, slice_of(features[index].name));
        *out = '\0';
    }
    return list;
}

uint64_t release_promise(const struct release *release)
{
    uint64_t most = !(release->features & FEATURE_META)       ? RELEASE_NUMBER(1, 5, 22)
                    : !(release->features & FEATURE_META_SET) ? FIRST_WITH_META_SET - 1
                                                              : UINT64_MAX;
    uint64_t number = number_of(slice_of(release->version));
    /* libmemcached refuses a first number of 0, which is another proxy's own. */
    return MIN(number >= RELEASE_NUMBER(1, 0, 0) ? number : RELEASE_NUMBER(1, 4, 0), most);
}

struct release_text release_number_text(uint64_t number)
{
    struct release_text result;
    snprintf(result.text, sizeof result.text, "%u.%u.%u", (unsigned)(number / 1000000 % 1000),
             (unsigned)(number / 1000 % 1000), (unsigned)MIN(number % 1000, UINT8_MAX));
    return result;
}
