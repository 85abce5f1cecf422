#include "protocol/item.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/decimal.h"
#include "protocol/cas.h"

uint64_t item_cas_in_line(struct slice line)
{
    return cas_in_reply(&(struct reply){REPLY_VALUE, line});
}

static void set_remaining(struct item *item, uint64_t seconds, int64_t now)
{
    /* A remaining 0, or a wrapped one, must not become the 0 that means "never". */
    item->is_worth_copying = seconds > 0 && seconds <= (uint64_t)(INT32_MAX - now);
    if (item->is_worth_copying && lifetime_remaining((int32_t)seconds, now) != (int64_t)seconds)
        seconds += (uint64_t)now;
    item->exptime = item->is_worth_copying ? (int32_t)seconds : 0;
}

void item_set_lifetime(struct item *item, int32_t exptime, int64_t now)
{
    item->has_lifetime = true;
    set_remaining(item, (uint64_t)lifetime_remaining(exptime, now), now);
    item->is_worth_copying |= exptime == 0;
}

struct item item_from_reply(const struct reply *reply, int64_t now)
{
    struct slice line = reply->line;
    struct item item = {slice_after(reply_bytes(reply), line.length + 2),
                        .cas = cas_in_reply(reply)};
    if (reply->kind == REPLY_VALUE) {
        token_next(&line);
        token_next(&line);
        decimal_parse(token_next(&line), &item.flags);
        return item;
    }
    item.flags = meta_number(line, 'f');
    item.has_lifetime = true;
    item.is_base64 = meta_find_flag(line, 'b').length > 0;
    set_remaining(&item, meta_number(line, 't'), now);
    item.is_worth_copying |= slice_equal(meta_find_flag(line, 't'), SLICE("t-1"));
    bool is_won = meta_find_flag(line, 'W').length > 0 || meta_find_flag(line, 'Z').length > 0;
    item.is_worth_copying &=
        meta_find_flag(line, 'X').length == 0 && !(is_won && item.value.length == 2);
    return item;
}

void item_shorten(struct item *item)
{
    item->is_worth_copying &= item->exptime != 1;
    item->exptime -= item->exptime > 1;
}

struct reply item_put_reply(char *out, struct slice key, const struct item *item)
{
    char *end = slice_put(token_put(slice_put(out, SLICE("VALUE")), key), SLICE(" "));
    end = decimal_put(slice_put(decimal_put(end, item->flags), SLICE(" ")), item->value.length - 2);
    struct reply reply = {REPLY_VALUE, slice_between(out, end), key};
    reply.length = (size_t)(slice_put(slice_put(end, SLICE("\r\n")), item->value) - out);
    return reply;
}

struct reply item_put_meta_reply(char *out, const struct command *command, const struct item *item)
{
    if (item == NULL) {
        size_t length = (size_t)(meta_put_miss(out, command) - out);
        return (struct reply){REPLY_META_MISS, {out, length - 2}, {out, 0}, length};
    }
    bool has_value = meta_find_flag(command->arguments, 'v').length > 0;
    size_t size = item->value.length - 2;
    char *end =
        has_value ? decimal_put(slice_put(out, SLICE("VA ")), size) : slice_put(out, SLICE("HD"));
    for (struct slice rest = command->arguments, flag; (flag = token_next(&rest)).length > 0;) {
        struct slice name = {flag.data, 1};
        if (flag.data[0] == 'f' || flag.data[0] == 's')
            end = decimal_put(token_put(end, name), flag.data[0] == 'f' ? item->flags : size);
        else if (flag.data[0] == 'k')
            end = slice_put(token_put(end, name), command->key);
        else if (flag.data[0] == 'O')
            end = token_put(end, flag);
    }
    struct reply reply = {
        has_value ? REPLY_META_VALUE : REPLY_META_DONE, slice_between(out, end), {out, 0}};
    end = slice_put(slice_put(end, SLICE("\r\n")), has_value ? item->value : SLICE(""));
    reply.length = (size_t)(end - out);
    return reply;
}

static struct command build(enum verb verb, struct slice raw_key, const char *flags, bool base64,
                            struct command_storage *storage)
{
    struct command command = {
        .verb = verb, .traits = verbs[verb].traits, .base64 = base64, .key = raw_key};
    if (base64)
        command.key = slice_between(storage->key, base64_put(storage->key, raw_key));
    snprintf(storage->flags, sizeof storage->flags, "%s%s", flags, base64 ? " b" : "");
    command.arguments = slice_of(storage->flags);
    return command;
}

struct command item_command(enum verb verb, struct slice raw_key, const char *flags,
                            struct command_storage *storage)
{
    /* A key that no token can hold must have arrived in base64, so its encoding fits again. */
    return build(verb, raw_key, flags, !token_can_hold(raw_key), storage);
}

struct command item_deleting(struct slice raw_key, struct command_storage *storage)
{
    return item_command(token_can_hold(raw_key) ? VERB_DELETE : VERB_META_DELETE, raw_key, "",
                        storage);
}

/* Flag u keeps the read from counting as a use, and k shows whether the key was given in base64. */
struct command item_fetching(struct slice raw_key, feature_set source,
                             struct command_storage *storage)
{
    if (!token_can_hold(raw_key))
        return item_command(VERB_META_GET, raw_key, "v f t c u", storage);
    return source & FEATURE_META ? item_command(VERB_META_GET, raw_key, "v f t c u k", storage)
                                 : item_command(VERB_GETS, raw_key, "", storage);
}

/* Recent releases decode the key of an me only if flag b is followed by another word. */
struct command item_inspecting(struct slice raw_key, feature_set server,
                               struct command_storage *storage)
{
    if (!token_can_hold(raw_key))
        return item_command(VERB_META_DEBUG, raw_key, "b", storage);
    return item_command(server & FEATURE_META_DEBUG ? VERB_META_DEBUG : VERB_GETS, raw_key, "",
                        storage);
}

bool item_fits(struct slice raw_key, const struct item *item, feature_set target)
{
    return (item->flags <= UINT32_MAX || (target & FEATURE_WIDE_FLAGS)) &&
           (token_can_hold(raw_key) || (target & FEATURE_META_SET));
}

struct command item_storing(struct slice raw_key, const struct item *item,
                            struct replacement replacement, feature_set target,
                            struct command_storage *storage)
{
    bool base64 = !token_can_hold(raw_key) || (item->is_base64 && (target & FEATURE_META_SET) &&
                                               raw_key.length <= LONGEST_BASE64_KEY);
    bool sets_cas = item->cas != 0 && (target & FEATURE_EXPLICIT_CAS);
    bool replaces = replacement.is_allowed, compares = replaces && replacement.cas != 0;
    char flags[sizeof storage->flags - 2];
    int length = snprintf(flags, sizeof flags, "M%c F%" PRIu64 " T%" PRId32, replaces ? 'S' : 'E',
                          item->flags, item->exptime);
    if (sets_cas)
        length += snprintf(flags + length, sizeof flags - (size_t)length, " E%" PRIu64, item->cas);
    if (compares)
        snprintf(flags + length, sizeof flags - (size_t)length, " C%" PRIu64, replacement.cas);
    struct command command = build(VERB_META_SET, raw_key, flags, base64, storage);
    enum verb classic = compares ? VERB_CAS : replaces ? VERB_SET : VERB_ADD;
    /* An ms that is too large deletes the item that is there, even in add mode. */
    if (!base64 && !sets_cas)
        command.verb = classic;
    command.traits = verbs[classic].traits;
    command.number = compares ? replacement.cas : 0;
    command.flags = item->flags;
    command.exptime = item->exptime;
    command.has_value = true;
    command.value_length = (uint32_t)item->value.length - 2;
    return command;
}

static int digit_value(char digit)
{
    const char *digits = "0123456789ABCDEF";
    const char *found = memchr(digits, digit, 16);
    return found != NULL ? (int)(found - digits) : -1;
}

static void parse_dump_field(struct slice field, struct dumped_item *item)
{
    uint64_t number;
    if (slice_equal(field, SLICE("exp=-1")))
        item->exptime = 0;
    else if (slice_starts_with(field, SLICE("exp=")) &&
             decimal_parse(slice_after(field, 4), &number))
        item->exptime = number < INT32_MAX ? (int32_t)number : INT32_MAX;
    else if (slice_starts_with(field, SLICE("size=")) &&
             decimal_parse(slice_after(field, 5), &number))
        item->size = (uint32_t)number;
    else if (slice_starts_with(field, SLICE("cas=")))
        decimal_parse(slice_after(field, 4), &item->cas);
}

bool item_parse_dump_line(struct slice line, char storage[KEY_MAX_LENGTH], struct dumped_item *item)
{
    struct slice text = token_next(&line);
    if (!slice_starts_with(text, SLICE("key=")))
        return false;
    size_t length = 0;
    for (text = slice_after(text, 4); text.length > 0 && length < KEY_MAX_LENGTH; length++) {
        bool is_escape = text.data[0] == '%';
        if (is_escape &&
            (text.length < 3 || digit_value(text.data[1]) < 0 || digit_value(text.data[2]) < 0))
            return false;
        storage[length] =
            (char)(is_escape ? digit_value(text.data[1]) * 16 + digit_value(text.data[2])
                             : text.data[0]);
        text = slice_after(text, is_escape ? 3 : 1);
    }
    *item = (struct dumped_item){{storage, length}, .exptime = -1};
    for (struct slice field; (field = token_next(&line)).length > 0;)
        parse_dump_field(field, item);
    return text.length == 0 && length > 0 &&
           (token_can_hold(item->key) || length <= LONGEST_BASE64_KEY);
}
