/* Reads the key and the flags of a meta command, as the call's release does. It changes no item. */
#pragma once

#include "simulator/memcached/call.h"

struct meta_flags {
    struct slice key;          /* It is decoded, and lasts as long as the call. */
    const struct slice *words; /* These are the flags in their order, which the reply follows. */
    size_t count;
    uint64_t letters;        /* meta_flags_have() reads this. */
    int64_t expires;         /* T */
    int64_t created_expires; /* N */
    int64_t refresh_before;  /* R */
    uint64_t client_flags;   /* F */
    uint64_t expected_cas;   /* C */
    uint64_t explicit_cas;   /* E */
    uint64_t initial;        /* J */
    uint64_t delta;          /* D */
    int32_t length;          /* S */
    char mode;               /* M */
};

static inline bool meta_flags_have(const struct meta_flags *flags, char letter)
{
    return flags->letters >> (letter - 'A') & 1;
}

/* `first` is the index of the first flag among the call's words. Returns an error line, or NULL. */
const char *meta_flags_read(struct call *call, size_t first, struct meta_flags *flags);
