#include "protocol/item.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/decimal.h"
#include "protocol/base64.h"
#include "protocol/meta.h"

uint64_t item_number(struct slice line, char letter)
{
    struct slice flag = meta_find_flag(line, letter);
    uint64_t number;
    return flag.length > 0 && decimal_parse(slice_after(flag, 1), &number) ? number : 0;
}

struct item item_from_reply(const struct reply *reply, int64_t now)
{
    struct slice line = reply->line;
    struct item item = {
        .value = slice_after(reply_bytes(reply), line.length + 2),
        .flags = item_number(line, 'f'),
        .cas = item_number(line, 'c'),
    };
    /* t-1 is "never", which is written 0. A remaining 0, or a wrapped one, must not become that. */
    bool is_immortal = slice_equal(meta_find_flag(line, 't'), SLICE("t-1"));
    uint64_t remaining = item_number(line, 't');
    bool is_usable = remaining > 0 && remaining <= (uint64_t)(INT32_MAX - now);
    if (is_usable && lifetime_remaining((int32_t)remaining, now) != (int64_t)remaining)
        remaining += (uint64_t)now;
    item.exptime = is_usable ? (int32_t)remaining : 0;
    bool is_won = meta_find_flag(line, 'W').length > 0 || meta_find_flag(line, 'Z').length > 0;
    item.is_worth_copying = (is_immortal || is_usable) && meta_find_flag(line, 'X').length == 0 &&
                            !(is_won && item.value.length == 2);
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
        struct slice letter = {flag.data, 1};
        if (flag.data[0] == 'f' || flag.data[0] == 's')
            end = decimal_put(token_put(end, letter), flag.data[0] == 'f' ? item->flags : size);
        else if (flag.data[0] == 'k')
            end = slice_put(token_put(end, letter), command->key);
        else if (flag.data[0] == 'O')
            end = token_put(end, flag);
    }
    struct reply reply = {
        has_value ? REPLY_META_VALUE : REPLY_META_DONE, slice_between(out, end), {out, 0}};
    end = slice_put(slice_put(end, SLICE("\r\n")), has_value ? item->value : SLICE(""));
    reply.length = (size_t)(end - out);
    return reply;
}

struct command item_command(enum verb verb, struct slice raw_key, const char *flags,
                            struct command_storage *storage)
{
    struct command command = {.verb = verb, .traits = verbs[verb].traits, .key = raw_key};
    /* Such a key can only have arrived in base64, so it fits again. */
    command.base64 = !token_can_hold(raw_key);
    if (command.base64)
        command.key = slice_between(storage->key, base64_put(storage->key, raw_key));
    snprintf(storage->flags, sizeof storage->flags, "%s%s", flags, command.base64 ? " b" : "");
    command.arguments = slice_of(storage->flags);
    return command;
}

struct command item_deleting(struct slice raw_key, struct command_storage *storage)
{
    return item_command(token_can_hold(raw_key) ? VERB_DELETE : VERB_META_DELETE, raw_key, "",
                        storage);
}

struct command item_storing(struct slice raw_key, const struct item *item, bool replaces,
                            struct command_storage *storage)
{
    char flags[64];
    snprintf(flags, sizeof flags, "M%c F%" PRIu64 " T%" PRId32, replaces ? 'S' : 'E', item->flags,
             item->exptime);
    struct command command = item_command(VERB_META_SET, raw_key, flags, storage);
    /* An ms that is too large deletes the item that is there, even in add mode. */
    if (!command.base64)
        command.verb = replaces ? VERB_SET : VERB_ADD;
    command.traits = verbs[replaces ? VERB_SET : VERB_ADD].traits;
    command.flags = (uint32_t)item->flags;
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

bool item_parse_dump_line(struct slice line, char storage[KEY_MAX_LENGTH], struct slice *key,
                          uint64_t *size)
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
    *key = (struct slice){storage, length};
    *size = 0;
    for (struct slice field; (field = token_next(&line)).length > 0;) {
        if (slice_starts_with(field, SLICE("size=")))
            decimal_parse(slice_after(field, 5), size);
    }
    return text.length == 0 && length > 0 &&
           (token_can_hold(*key) || length <= KEY_MAX_LENGTH / 4 * 3);
}
