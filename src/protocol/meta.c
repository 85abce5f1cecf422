#include "protocol/meta.h"

#include "base/decimal.h"
#include "protocol/base64.h"
#include "protocol/errors.h"

#define LONGEST_OPAQUE 31
/* Leaves room in a line for the verb, the key, the length and the flags that the proxy adds. */
#define FLAGS_LENGTH_LIMIT (COMMAND_LINE_LIMIT - KEY_MAX_LENGTH - 100)

#define ERROR_BAD_TOKEN "CLIENT_ERROR bad token in command line format\r\n"

struct slice meta_find_flag(struct slice flags, char letter)
{
    struct slice flag;
    while ((flag = token_next(&flags)).length > 0 && flag.data[0] != letter)
        continue;
    return flag;
}

uint64_t meta_number(struct slice flags, char letter)
{
    struct slice flag = meta_find_flag(flags, letter);
    uint64_t number;
    return flag.length > 0 && token_unsigned(slice_after(flag, 1), &number) ? number : 0;
}

size_t meta_count_flags(struct slice flags)
{
    size_t count = 0;
    while (token_next(&flags).length > 0)
        count++;
    return count;
}

static size_t most_flags(enum verb verb)
{
    /* The length of an ms takes the place of one flag. */
    return META_MOST_FLAGS - (verb == VERB_META_SET);
}

static void make_conditional(struct command *command)
{
    command->traits = (command->traits | TRAIT_WRITES | TRAIT_ONCE) & ~TRAIT_OVERWRITES;
}

static void note_flag(struct slice flag, struct command *command)
{
    char letter = flag.data[0];
    command->quiet |= letter == 'q';
    command->base64 |= letter == 'b';
    if (command->verb == VERB_META_GET) {
        if (letter == 'N')
            make_conditional(command);
        else if (letter == 'T')
            command->traits |= TRAIT_WRITES;
    } else if (letter == 'C' || (letter == 'M' && !slice_equal(flag, SLICE("MS")))) {
        make_conditional(command);
    } else if ((letter == 'I' || letter == 'x') && command->verb == VERB_META_DELETE) {
        command->traits &= ~TRAIT_OVERWRITES;
    }
}

static const char *check_token(struct slice flag, const struct command *command)
{
    struct slice token = slice_after(flag, 1);
    char raw[KEY_MAX_LENGTH];
    uint64_t number;
    int32_t exptime;
    switch (flag.data[0]) {
    case 'b':
        return base64_decode(command->key, raw) > 0 ? NULL : "CLIENT_ERROR error decoding key\r\n";
    case 'T':
    case 'N':
    case 'R':
        return token_exptime(token, &exptime) ? NULL : ERROR_BAD_TOKEN;
    case 'C':
        return token_unsigned(token, &number) ? NULL : ERROR_BAD_TOKEN;
    case 'F':
        return token_unsigned(token, &number) ? NULL : ERROR_FORMAT;
    case 'J':
        return token_unsigned(token, &number) ? NULL
                                              : "CLIENT_ERROR invalid numeric initial value\r\n";
    case 'D':
        return token_unsigned(token, &number) ? NULL
                                              : "CLIENT_ERROR invalid numeric delta value\r\n";
    case 'M':
        return token.length == 1 ? NULL : "CLIENT_ERROR incorrect length for M token\r\n";
    default:
        return NULL;
    }
}

static const char *check_each_flag(struct command *command)
{
    const char *error = NULL;
    uint64_t seen = 0;
    struct slice rest = command->arguments;
    for (struct slice flag; (flag = token_next(&rest)).length > 0;) {
        unsigned char letter = (unsigned char)flag.data[0];
        bool is_letter = (letter | 0x20) >= 'a' && (letter | 0x20) <= 'z';
        if (!is_letter && letter < 127)
            return "CLIENT_ERROR invalid flag\r\n";
        if (!is_letter || (seen >> (letter - 'A') & 1))
            return "CLIENT_ERROR duplicate flag\r\n";
        seen |= UINT64_C(1) << (letter - 'A');
        note_flag(flag, command);
        const char *token_error = check_token(flag, command);
        error = token_error != NULL ? token_error : error;
    }
    return error;
}

static const char *check_mode_and_opaque(const struct command *command)
{
    struct slice mode = meta_find_flag(command->arguments, 'M');
    if (mode.length > 0 && command->verb == VERB_META_SET && !strchr("EAPRS", mode.data[1]))
        return "CLIENT_ERROR invalid mode for ms M token\r\n";
    if (mode.length > 0 && command->verb == VERB_META_ARITHMETIC && !strchr("I+D-", mode.data[1]))
        return "CLIENT_ERROR invalid mode for ma M token\r\n";
    if (meta_find_flag(command->arguments, 'O').length > 1 + LONGEST_OPAQUE)
        return "CLIENT_ERROR opaque token too long\r\n";
    return NULL;
}

const char *meta_check_flags(struct command *command)
{
    enum verb verb = command->verb;
    if (meta_count_flags(command->arguments) > most_flags(verb) ||
        command->arguments.length > FLAGS_LENGTH_LIMIT)
        return verb == VERB_META_GET ? "CLIENT_ERROR options flags are too long\r\n"
                                     : "CLIENT_ERROR options flags too long\r\n";
    const char *error = check_each_flag(command);
    if (error != NULL && (verb == VERB_META_DELETE || verb == VERB_META_ARITHMETIC))
        return "CLIENT_ERROR invalid or duplicate flag\r\n";
    return error != NULL ? error : check_mode_and_opaque(command);
}

static char *put_lifetime_flag(char *out, struct slice flag, struct lifetime_cap cap)
{
    int32_t exptime = 0;
    token_exptime(slice_after(flag, 1), &exptime);
    out = token_put(out, (struct slice){flag.data, 1});
    return decimal_put_signed(out, lifetime_capped(exptime, cap));
}

char *meta_put_flags(char *out, const struct command *command, struct lifetime_cap cap)
{
    struct slice rest = command->arguments;
    bool adds_lifetime =
        cap.seconds > 0 && command->verb == VERB_META_SET && meta_find_flag(rest, 'T').length == 0;
    bool needs_room = adds_lifetime && meta_count_flags(rest) == most_flags(command->verb);
    for (struct slice flag; (flag = token_next(&rest)).length > 0;) {
        char letter = flag.data[0];
        if (letter == 'q' && !command_needs_noop(command))
            continue;
        /* A full list always has a flag that ms has no use for. */
        if (needs_room && !strchr("bcCEFIkMNOs", letter))
            needs_room = false;
        else if (cap.seconds > 0 && (letter == 'T' || letter == 'N'))
            out = put_lifetime_flag(out, flag, cap);
        else
            out = token_put(out, flag);
    }
    return adds_lifetime ? put_lifetime_flag(out, SLICE("T0"), cap) : out;
}

char *meta_put_miss(char *out, const struct command *command)
{
    out = slice_put(out, SLICE("EN"));
    struct slice rest = command->arguments;
    for (struct slice flag; (flag = token_next(&rest)).length > 0;) {
        if (flag.data[0] == 'O') {
            out = token_put(out, flag);
        } else if (flag.data[0] == 'k') {
            out = slice_put(token_put(out, SLICE("k")), command->key);
            out = command->base64 ? token_put(out, SLICE("b")) : out;
        }
    }
    return slice_put(out, SLICE("\r\n"));
}
