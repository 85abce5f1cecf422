/*
 * The one table of the ways in which releases of memcached differ. Each behaviour holds from the
 * release beside it onwards, and no other file of the simulated server compares release numbers.
 */
#pragma once

#include <stdint.h>

#include "protocol/release.h"

// clang-format off
#define BEHAVIOURS(X) \
    X(CLASSIC,             1, 5, 3)  /* No older release is simulated. */ \
    X(DRAFT_META,          1, 5, 19) /* mn, me and md are known, in a first form. */ \
    X(META,                1, 6, 0)  /* Meta flags are words, and mn gets MN. */ \
    X(LATE_REFUSAL,        1, 6, 0)  /* A value that is too large is read before it is refused. */ \
    X(HASH_DUMP,           1, 6, 9)  /* lru_crawler metadump hash */ \
    X(FINAL_META,          1, 6, 10) /* HD replaces OK, ms has a length word, and b exists. */ \
    X(CAS_DELETE,          1, 6, 13) /* md with C deletes if the token matches. */ \
    X(LONG_LINES,          1, 6, 14) /* An unfinished line may have 2,048 bytes, not 1,024. */ \
    X(PROXY_HINTS,         1, 6, 14) /* The flags P and L are ignored. */ \
    X(STORED_CAS,          1, 6, 13) /* ms with c shows what was stored, or else 0. */ \
    X(TIDY_META,           1, 6, 18) /* EN has O and k, mg needs no flag, and no space strays. */ \
    X(APPEND_CREATES,      1, 6, 20) /* ms takes N and s. */ \
    X(WIDE_FLAGS_OPTION,   1, 6, 22) /* stats settings shows client_flags_size. */ \
    X(POSITIVE_DEBUG_TIME, 1, 6, 24) /* me shows the remaining lifetime without a minus sign. */ \
    X(FLAGS_IN_DUMP,       1, 6, 24) /* A line of a dump has the client's flags. */ \
    X(INEXACT_FLUSH,       1, 6, 25) /* A flush can miss items, and uses up no CAS value. */ \
    X(EXPLICIT_CAS,        1, 6, 27) /* E and x exist, and a refused store uses up a CAS value. */ \
    X(CAS_FROM_TWO,        1, 6, 27) /* The first CAS value is 2 rather than 1. */ \
    X(SPACE_ENDS_DUMP,     1, 6, 39) /* A space follows the last field in a line of a dump. */ \
    X(NEW_PARSER,          1, 6, 40) /* It changes delete noreply, mg C, ma N q, and me b. */ \
    X(OK_BEFORE_DUMP,      1, 6, 43) /* A dump begins with OK. */

enum behaviour {
#define X(name, ...) HAS_##name,
    BEHAVIOURS(X)
#undef X
};
// clang-format on

static inline bool release_has(uint64_t release, enum behaviour behaviour)
{
#define X(name, major, minor, patch) RELEASE_NUMBER(major, minor, patch),
    static const uint64_t first_releases[] = {BEHAVIOURS(X)};
#undef X
    return release >= first_releases[behaviour];
}
