#include "protocol/command.h"

#include "base/decimal.h"

#define MOST_ARGUMENTS 6
#define LONGEST_RELATIVE_EXPTIME (30 * 24 * 60 * 60)
#define LONGEST_OPAQUE 31
/* This leaves room in a line for the verb, the key, the length and flags that the proxy adds. */
#define FLAGS_LENGTH_LIMIT (COMMAND_LINE_LIMIT - KEY_MAX_LENGTH - 100)

struct arguments {
    struct slice tokens[MOST_ARGUMENTS];
    size_t count; /* may exceed MOST_ARGUMENTS */
    struct slice last;
};

static struct arguments split_arguments(struct slice rest)
{
    struct arguments arguments = {.last = SLICE("")};
    for (struct slice token; (token = token_next(&rest)).length > 0; arguments.count++) {
        if (arguments.count < MOST_ARGUMENTS)
            arguments.tokens[arguments.count] = token;
        arguments.last = token;
    }
    return arguments;
}

/* Checks the number of arguments. memcached honours noreply only when that is right. */
static bool expect(const struct arguments *arguments, size_t fewest, size_t most,
                   struct command *command)
{
    if (arguments->count < fewest || arguments->count > most)
        return false;
    command->noreply = slice_equal(arguments->last, SLICE("noreply"));
    return true;
}

static const char *parse_retrieval(struct slice rest, struct command *command)
{
    if (token_skip_spaces(rest).length == 0)
        return ERROR_UNKNOWN;
    if ((command->traits & TRAIT_WRITES) && !token_exptime(token_next(&rest), &command->exptime))
        return ERROR_EXPTIME;
    rest = token_skip_spaces(rest);
    while (rest.length > 0 && rest.data[rest.length - 1] == ' ')
        rest.length--;
    command->key = rest;
    while (rest.length > KEY_MAX_LENGTH) {
        if (token_next(&rest).length > KEY_MAX_LENGTH)
            return ERROR_FORMAT;
    }
    return NULL;
}

static bool parse_value_length(struct slice token, struct command *command)
{
    int64_t length;
    if (!token_signed(token, &length) || length < 0 || length > INT32_MAX - 2)
        return false;
    command->value_length = (uint32_t)length;
    command->has_value = true;
    return true;
}

static const char *parse_storage(const struct arguments *arguments, struct command *command)
{
    const struct slice *tokens = arguments->tokens;
    bool is_cas = command->verb == VERB_CAS;
    bool has_length = arguments->count >= 4 && parse_value_length(tokens[3], command);
    if (!expect(arguments, 4 + is_cas, 5 + is_cas, command))
        return ERROR_UNKNOWN;
    if (command->key.length > KEY_MAX_LENGTH || !has_length ||
        !token_unsigned(tokens[1], &command->flags) ||
        !token_exptime(tokens[2], &command->exptime) ||
        (is_cas && !token_unsigned(tokens[4], &command->number)))
        return ERROR_FORMAT;
    return NULL;
}

static const char *parse_key_and_number(const struct arguments *arguments, struct command *command)
{
    if (!expect(arguments, 2, 3, command))
        return ERROR_UNKNOWN;
    if (command->key.length > KEY_MAX_LENGTH)
        return ERROR_FORMAT;
    if (command->verb == VERB_TOUCH)
        return token_exptime(arguments->tokens[1], &command->exptime) ? NULL : ERROR_EXPTIME;
    return token_unsigned(arguments->tokens[1], &command->number) ? NULL : ERROR_DELTA;
}

static const char *parse_delete(const struct arguments *arguments, struct command *command)
{
    if (!expect(arguments, 1, 3, command))
        return ERROR_UNKNOWN;
    command->noreply &= arguments->count > 1;
    bool has_zero = arguments->count > 1 && slice_equal(arguments->tokens[1], SLICE("0"));
    if (arguments->count != 1U + has_zero + command->noreply)
        return ERROR_DELETE_USAGE;
    return command->key.length > KEY_MAX_LENGTH ? ERROR_FORMAT : NULL;
}

static const char *parse_flush(const struct arguments *arguments, struct command *command)
{
    if (!expect(arguments, 0, 2, command))
        return ERROR_UNKNOWN;
    bool has_delay = arguments->count > (command->noreply ? 1 : 0);
    return has_delay && !token_exptime(arguments->tokens[0], &command->exptime) ? ERROR_EXPTIME
                                                                                : NULL;
}

static const char *parse_verbosity(const struct arguments *arguments, struct command *command)
{
    if (!expect(arguments, 1, 2, command))
        return ERROR_UNKNOWN;
    return token_unsigned(arguments->tokens[0], &command->number) ? NULL : ERROR_FORMAT;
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
    char name = flag.data[0];
    command->quiet |= name == 'q';
    command->base64 |= name == 'b';
    if (command->verb == VERB_META_GET) {
        if (name == 'N')
            make_conditional(command);
        else if (name == 'T')
            command->traits |= TRAIT_WRITES;
    } else if (name == 'C' || (name == 'M' && !slice_equal(flag, SLICE("MS")))) {
        make_conditional(command);
    } else if ((name == 'I' || name == 'x') && command->verb == VERB_META_DELETE) {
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

static uint64_t flag_bit(unsigned char letter)
{
    return UINT64_C(1) << (letter - 'A');
}

static const char *check_each_flag(struct command *command, uint64_t *seen)
{
    const char *error = NULL;
    struct slice rest = command->arguments;
    for (struct slice flag; (flag = token_next(&rest)).length > 0;) {
        unsigned char name = (unsigned char)flag.data[0];
        bool is_alphabetic = (name | 0x20) >= 'a' && (name | 0x20) <= 'z';
        if (!is_alphabetic && name < 127)
            return "CLIENT_ERROR invalid flag\r\n";
        if (!is_alphabetic || (*seen & flag_bit(name)))
            return "CLIENT_ERROR duplicate flag\r\n";
        *seen |= flag_bit(name);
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

/* Checks `arguments`, and sets `quiet`, `base64` and `traits`. Returns an error line or NULL. */
static const char *check_meta_flags(struct command *command)
{
    enum verb verb = command->verb;
    if (meta_has_more_flags_than(command->arguments, most_flags(verb)) ||
        command->arguments.length > FLAGS_LENGTH_LIMIT)
        return verb == VERB_META_GET ? "CLIENT_ERROR options flags are too long\r\n"
                                     : "CLIENT_ERROR options flags too long\r\n";
    uint64_t seen = 0;
    const char *error = check_each_flag(command, &seen);
    if (error != NULL && (verb == VERB_META_DELETE || verb == VERB_META_ARITHMETIC))
        return "CLIENT_ERROR invalid or duplicate flag\r\n";
    uint64_t plain = flag_bit('v') | flag_bit('f') | flag_bit('s') | flag_bit('k') | flag_bit('O') |
                     flag_bit('q');
    if (verb == VERB_META_GET && !(seen & ~plain))
        command->traits |= TRAIT_PLAIN_META;
    return error != NULL || !(seen & (flag_bit('M') | flag_bit('O')))
               ? error
               : check_mode_and_opaque(command);
}

static const char *parse_meta(struct slice rest, struct command *command)
{
    command->key = token_next(&rest);
    if (command->key.length == 0)
        return ERROR_UNKNOWN;
    if (command->verb == VERB_META_SET && !parse_value_length(token_next(&rest), command))
        return ERROR_FORMAT;
    command->arguments = rest;
    return command->key.length > KEY_MAX_LENGTH ? ERROR_FORMAT : check_meta_flags(command);
}

static const char *parse_meta_debug(const struct arguments *arguments, struct command *command)
{
    char raw[KEY_MAX_LENGTH];
    if (arguments->count == 0 || command->key.length > KEY_MAX_LENGTH)
        return ERROR_FORMAT;
    command->base64 = arguments->count > 1 && slice_equal(arguments->tokens[1], SLICE("b"));
    if (command->base64)
        command->arguments = arguments->count > 2 ? SLICE("b b") : SLICE("b");
    return command->base64 && base64_decode(command->key, raw) == 0 ? ERROR_FORMAT : NULL;
}

static const char *parse_arguments(struct slice rest, struct command *command)
{
    enum syntax syntax = verbs[command->verb].syntax;
    if (syntax == SYNTAX_RETRIEVAL)
        return parse_retrieval(rest, command);
    if (syntax == SYNTAX_META)
        return parse_meta(rest, command);

    struct arguments arguments = split_arguments(rest);
    if (arguments.count > 0 && syntax != SYNTAX_FLUSH)
        command->key = arguments.tokens[0];
    switch (syntax) {
    case SYNTAX_STORAGE:
        return parse_storage(&arguments, command);
    case SYNTAX_ARITHMETIC:
    case SYNTAX_TOUCH:
        return parse_key_and_number(&arguments, command);
    case SYNTAX_DELETE:
        return parse_delete(&arguments, command);
    case SYNTAX_META_DEBUG:
        return parse_meta_debug(&arguments, command);
    case SYNTAX_FLUSH:
        return parse_flush(&arguments, command);
    case SYNTAX_VERBOSITY:
        return parse_verbosity(&arguments, command);
    case SYNTAX_STATS:
        command->arguments = rest;
        return NULL;
    default:
        command->is_http =
            command->verb == VERB_UNKNOWN && slice_starts_with(arguments.last, SLICE("HTTP/"));
        return command->verb == VERB_UNKNOWN ? ERROR_UNKNOWN : NULL;
    }
}

void command_parse(struct slice line, struct command *command)
{
    struct slice rest = line;
    enum verb verb = verb_lookup(token_next(&rest));
    *command = (struct command){
        .verb = verb, .traits = verbs[verb].traits, .key = SLICE(""), .arguments = SLICE("")};
    command->error = parse_arguments(rest, command);
    /* memcached would cut the line at a NUL byte, and so act on another key. */
    if (command->error == NULL && memchr(line.data, '\0', line.length) != NULL)
        command->error = ERROR_FORMAT;
}

feature_set command_needs(const struct command *command)
{
    uint64_t flags =
        command->verb == VERB_META_SET ? meta_number(command->arguments, 'F') : command->flags;
    return verbs[command->verb].needs | (flags > UINT32_MAX ? FEATURE_WIDE_FLAGS : 0);
}

struct slice command_raw_key(const struct command *command, char storage[KEY_MAX_LENGTH])
{
    if (!command->base64)
        return command->key;
    return (struct slice){storage, base64_decode(command->key, storage)};
}

int64_t lifetime_remaining(int32_t exptime, int64_t now)
{
    return exptime > LONGEST_RELATIVE_EXPTIME ? exptime - now : exptime;
}

int32_t lifetime_capped(int32_t exptime, struct lifetime_cap cap)
{
    bool exceeds =
        cap.seconds > 0 && (exptime == 0 || lifetime_remaining(exptime, cap.now) > cap.seconds);
    return exceeds ? (int32_t)cap.seconds : exptime;
}

static char *put_unsigned(char *out, uint64_t number)
{
    *out = ' ';
    return decimal_put(out + 1, number);
}

static char *put_exptime(char *out, int32_t exptime, struct lifetime_cap cap)
{
    *out = ' ';
    return decimal_put_signed(out + 1, lifetime_capped(exptime, cap));
}

static char *put_lifetime_flag(char *out, struct slice flag, struct lifetime_cap cap)
{
    int32_t exptime = 0;
    token_exptime(slice_after(flag, 1), &exptime);
    out = token_put(out, (struct slice){flag.data, 1});
    return decimal_put_signed(out, lifetime_capped(exptime, cap));
}

/* Writes the flags for the server, each after a space. */
static char *put_meta_flags(char *out, const struct command *command, struct lifetime_cap cap)
{
    struct slice rest = command->arguments;
    bool adds_lifetime =
        cap.seconds > 0 && command->verb == VERB_META_SET && meta_find_flag(rest, 'T').length == 0;
    bool needs_room = adds_lifetime && meta_count_flags(rest) == most_flags(command->verb);
    for (struct slice flag; (flag = token_next(&rest)).length > 0;) {
        char name = flag.data[0];
        if (name == 'q' && !command_needs_noop(command))
            continue;
        /* To make room for T, drop a flag that ms has no use for. A full list always has one. */
        if (needs_room && !strchr("bcCEFIkMNOs", name))
            needs_room = false;
        else if (cap.seconds > 0 && (name == 'T' || name == 'N'))
            out = put_lifetime_flag(out, flag, cap);
        else
            out = token_put(out, flag);
    }
    return adds_lifetime ? put_lifetime_flag(out, SLICE("T0"), cap) : out;
}

static char *put_arguments(char *out, const struct command *command, struct lifetime_cap cap)
{
    switch (verbs[command->verb].syntax) {
    case SYNTAX_RETRIEVAL:
        if (command->traits & TRAIT_WRITES)
            out = put_exptime(out, command->exptime, cap);
        return token_put(out, command->key);
    case SYNTAX_STORAGE:
        out = put_unsigned(token_put(out, command->key), command->flags);
        out = put_unsigned(put_exptime(out, command->exptime, cap), command->value_length);
        return command->verb == VERB_CAS ? put_unsigned(out, command->number) : out;
    case SYNTAX_ARITHMETIC:
        return put_unsigned(token_put(out, command->key), command->number);
    case SYNTAX_TOUCH:
        return put_exptime(token_put(out, command->key), command->exptime, cap);
    case SYNTAX_DELETE:
        out = token_put(out, command->key);
        /* From 1.6.40 on, memcached takes this key for the option if it is the last word. */
        return slice_equal(command->key, SLICE("noreply")) ? token_put(out, SLICE("0")) : out;
    case SYNTAX_META:
        out = token_put(out, command->key);
        if (command->has_value)
            out = put_unsigned(out, command->value_length);
        return put_meta_flags(out, command, cap);
    case SYNTAX_META_DEBUG:
        out = token_put(out, command->key);
        return command->base64 ? token_put(out, token_skip_spaces(command->arguments)) : out;
    case SYNTAX_FLUSH:
        return command->exptime != 0 ? put_exptime(out, command->exptime, (struct lifetime_cap){0})
                                     : out;
    default:
        return out;
    }
}

char *command_put(char *out, const struct command *command, struct lifetime_cap cap)
{
    out = put_arguments(slice_put(out, verbs[command->verb].name), command, cap);
    return slice_put(out, SLICE("\r\n"));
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
