#include "protocol/cas.h"

#include "base/decimal.h"

uint64_t cas_offset_of(uint64_t hash_of_address)
{
    return hash_of_address >> 12;
}

static bool has_flag(const struct command *command, char name)
{
    return verbs[command->verb].syntax == SYNTAX_META &&
           meta_find_flag(command->arguments, name).length > 0;
}

bool cas_is_in_command(const struct command *command)
{
    return command->verb == VERB_CAS || has_flag(command, 'C') || has_flag(command, 'E');
}

bool cas_may_be_in_reply(const struct command *command)
{
    return command->verb == VERB_GETS || command->verb == VERB_GATS ||
           command->verb == VERB_META_DEBUG || has_flag(command, 'c');
}

bool cas_is_ordered_in_command(const struct command *command)
{
    return command->verb == VERB_META_SET && has_flag(command, 'I') && has_flag(command, 'C');
}

static uint64_t shifted(uint64_t token, uint64_t offset)
{
    return token != 0 ? token + offset : 0;
}

static uint64_t token_for_server(uint64_t token, uint64_t offset, enum cas_order order)
{
    if (token != 0 &&
        (order == CAS_ORDER_LOWER || (order == CAS_ORDER_BY_OFFSET && token <= offset)))
        return 1;
    return order == CAS_ORDER_HIGHER ? UINT64_MAX : shifted(token, -offset);
}

void cas_to_server(struct command *command, uint64_t offset, enum cas_order order,
                   char storage[COMMAND_LINE_LIMIT])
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
            out = decimal_put(
                token_put(out, (struct slice){flag.data, 1}),
                token_for_server(token, offset, flag.data[0] == 'C' ? order : CAS_ORDER_KEPT));
        else
            out = token_put(out, flag);
    }
    command->arguments = slice_between(storage, out);
}

/* Returns the digits of the reply's token, or an empty slice if it has none. */
static struct slice find_digits(const struct reply *reply)
{
    struct slice rest = reply->line;
    if (reply->kind == REPLY_VALUE) {
        for (int word = 0; word < 4; word++)
            token_next(&rest);
        return token_next(&rest);
    }
    if (reply->kind == REPLY_META_DEBUG) {
        /* The key comes first and may look like a field, so the last one counts. */
        struct slice digits = SLICE("");
        for (struct slice field; (field = token_next(&rest)).length > 0;)
            digits = slice_starts_with(field, SLICE("cas=")) ? slice_after(field, 4) : digits;
        return digits;
    }
    struct slice flag = reply_is(reply, REPLY_ERRORS) ? SLICE("") : reply_flag(reply, 'c');
    return slice_after(flag, flag.length > 0);
}

uint64_t cas_in_reply(const struct reply *reply)
{
    uint64_t token;
    return decimal_parse(find_digits(reply), &token) ? token : 0;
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
