#include "protocol/cas.h"

#include "base/decimal.h"
#include "protocol/meta.h"

uint64_t cas_offset_of(uint64_t hash_of_address)
{
    return hash_of_address >> 12;
}

static bool has_flag(const struct command *command, char letter)
{
    return verbs[command->verb].syntax == SYNTAX_META &&
           meta_find_flag(command->arguments, letter).length > 0;
}

bool cas_is_in_command(const struct command *command)
{
    return command->verb == VERB_CAS || has_flag(command, 'C') || has_flag(command, 'E');
}

bool cas_may_be_in_reply(const struct command *command)
{
    return command->verb == VERB_GETS || command->verb == VERB_GATS || has_flag(command, 'c');
}

static uint64_t shifted(uint64_t token, uint64_t offset)
{
    return token != 0 ? token + offset : 0;
}

void cas_to_server(struct command *command, uint64_t offset, char storage[COMMAND_LINE_LIMIT])
{
    if (command->verb == VERB_CAS) {
        command->number = shifted(command->number, -offset);
        return;
    }
    char *out = storage;
    for (struct slice flag; (flag = token_next(&command->arguments)).length > 0;) {
        uint64_t token;
        if ((flag.data[0] == 'C' || flag.data[0] == 'E') &&
            token_unsigned(slice_after(flag, 1), &token))
            out =
                decimal_put(token_put(out, (struct slice){flag.data, 1}), shifted(token, -offset));
        else
            out = token_put(out, flag);
    }
    command->arguments = slice_between(storage, out);
}

/* Empty if the reply has no token. */
static struct slice find_digits(const struct reply *reply)
{
    struct slice rest = reply->line;
    if (reply->kind == REPLY_VALUE) {
        for (int word = 0; word < 4; word++)
            token_next(&rest);
        return token_next(&rest);
    }
    struct slice flag = reply_is(reply, REPLY_ERRORS) ? SLICE("") : reply_flag(reply, 'c');
    return slice_after(flag, flag.length > 0);
}

struct reply cas_to_client(char *out, const struct reply *reply, uint64_t offset)
{
    struct slice digits = find_digits(reply), whole = reply_bytes(reply);
    uint64_t token;
    if (!decimal_parse(digits, &token))
        return *reply;
    char *end = slice_put(out, slice_between(whole.data, digits.data));
    end = decimal_put(end, shifted(token, offset));
    end = slice_put(end, slice_between(slice_end(digits), slice_end(whole)));
    size_t length = (size_t)(end - out);
    struct reply copy = {
        reply->kind, {out, reply->line.length + length - whole.length}, {out, 0}, length};
    return copy;
}
