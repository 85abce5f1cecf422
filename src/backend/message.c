#include "backend/message.h"

#include <time.h>

#include "base/decimal.h"

/*
 * A meta reply does not name its key, so a surplus one would pass for the answer to the next
 * request. An opaque shows whom a value is for. It also takes the place of a lone flag q, which is
 * not forwarded, because releases before 1.6.18 refuse an mg without flags.
 */
static bool wants_tag(const struct command *command)
{
    if (command->verb != VERB_META_GET && command->verb != VERB_META_ARITHMETIC)
        return false;
    if (meta_find_flag(command->arguments, 'v').length == 0)
        return command->verb == VERB_META_GET && command->quiet &&
               meta_count_flags(command->arguments) == 1;
    return meta_find_flag(command->arguments, 'O').length == 0 &&
           !meta_has_more_flags_than(command->arguments, META_MOST_FLAGS - 1);
}

static struct message *allocate(struct blocks *blocks, size_t header_size,
                                const struct command *command, struct slice key, size_t wire_size)
{
    size_t size = header_size + wire_size + key.length;
    struct message *message = memset(blocks_take(blocks, size), 0, header_size);
    char *key_copy = (char *)message + header_size + wire_size;
    slice_put(key_copy, key);
    message->key = (struct slice){key_copy, key.length};
    message->size = (uint32_t)size;
    message->header_size = (uint16_t)header_size;
    message->exptime = command->exptime;
    message->verb = (uint8_t)command->verb;
    message->traits = command->traits;
    message->needs = verbs[command->verb].needs;
    message->shows_cas = command->verb != VERB_GET && cas_may_be_in_reply(command);
    return message;
}

struct message *message_create(struct blocks *blocks, size_t header_size,
                               const struct command *command, struct slice value)
{
    static _Thread_local uint32_t last_tag;
    if (verbs[command->verb].syntax == SYNTAX_RETRIEVAL || command->verb == VERB_UNKNOWN)
        return allocate(blocks, header_size, command, command->key, 0);

    char line[COMMAND_LINE_LIMIT];
    char key[KEY_MAX_LENGTH];
    char *end = command_put(line, command, (struct lifetime_cap){0});
    bool tagged = wants_tag(command);
    if (tagged)
        end = slice_put(decimal_put(slice_put(end - 2, SLICE(" O")), ++last_tag), SLICE("\r\n"));
    size_t line_length = (size_t)(end - line);
    bool is_bare = command->has_value && value.length == command->value_length;
    struct slice ending = is_bare ? SLICE("\r\n") : SLICE("");
    struct message *message = allocate(blocks, header_size, command, command_raw_key(command, key),
                                       line_length + value.length + ending.length);
    slice_put(slice_put(slice_put((char *)message + header_size, slice_between(line, end)), value),
              ending);
    message->line_length = (uint32_t)line_length;
    message->value_length = (uint32_t)(value.length + ending.length);
    message->needs =
        command_needs(command) | (line_length > SHORT_LINE_LIMIT ? FEATURE_LONG_LINES : 0);
    message->needs_noop = command_needs_noop(command);
    message->tagged = tagged;
    message->sends_cas = cas_is_in_command(command);
    message->orders_cas = message->sends_cas && cas_is_ordered_in_command(command);
    message->has_binary_key = command->base64 && !token_can_hold(message->key);
    return message;
}

static struct slice wire_of(const struct message *message)
{
    return (struct slice){(const char *)message + message->header_size,
                          (size_t)message->line_length + message->value_length};
}

struct message *message_copy(struct blocks *blocks, const struct message *message)
{
    size_t size = message->size - message->header_size + sizeof *message;
    struct message *copy = blocks_take(blocks, size);
    *copy = *message;
    copy->size = (uint32_t)size;
    copy->header_size = sizeof *copy;
    copy->lifetime_cap = copy->resends = 0;
    copy->was_sent = false;
    copy->is_own = true;
    copy->context = NULL;
    copy->work = (struct work){0};
    char *key = slice_put((char *)(copy + 1), wire_of(message));
    copy->key = slice_between(key, slice_put(key, message->key));
    return copy;
}

void message_fail_all(struct blocks *blocks, struct message *first, enum outcome outcome)
{
    for (struct message *next; first != NULL; first = next) {
        next = first->next;
        message_finish(blocks, first, outcome, NULL);
    }
}

static struct slice line_of(const struct message *message)
{
    return (struct slice){wire_of(message).data, message->line_length - 2};
}

struct slice message_value(const struct message *message)
{
    return (struct slice){wire_of(message).data + message->line_length,
                          message->value_length - MIN(message->value_length, 2)};
}

struct command message_command(const struct message *message)
{
    if (message_is_retrieval(message))
        return (struct command){.verb = message->verb,
                                .traits = message->traits,
                                .exptime = message->exptime,
                                .key = message->key,
                                .arguments = SLICE("")};
    struct command command;
    command_parse(line_of(message), &command);
    if (message->tagged)
        command.arguments.length -= 1 + meta_find_flag(command.arguments, 'O').length;
    return command;
}

static struct lifetime_cap cap_of(const struct message *message)
{
    uint32_t seconds = message->lifetime_cap;
    return (struct lifetime_cap){seconds, seconds > 0 ? time(NULL) : 0};
}

static enum cas_order order_for(const struct message *message, feature_set server)
{
    return message->orders_cas && !(server & FEATURE_EXPLICIT_CAS) ? CAS_ORDER_BY_OFFSET
                                                                   : message->cas_order;
}

void message_write(const struct message *message, uint64_t cas_offset, feature_set server,
                   struct buffer *output, struct blocks *blocks)
{
    struct slice wire = wire_of(message);
    char *out = buffer_reserve(output, blocks, COMMAND_LINE_LIMIT + message->value_length);
    /* A flush passes over an item that is locked at that instant. A second one takes it. */
    if (message->verb == VERB_FLUSH_ALL && message->exptime == 0 && !(server & FEATURE_EXACT_FLUSH))
        out = slice_put(out, SLICE("flush_all noreply\r\n"));
    bool narrows_flags = message->needs & FEATURE_WIDE_FLAGS & ~server;
    if (message->lifetime_cap > 0 || message->sends_cas || narrows_flags) {
        struct command command;
        char flags[COMMAND_LINE_LIMIT];
        command_parse(line_of(message), &command);
        if (message->sends_cas)
            cas_to_server(&command, cas_offset, order_for(message, server), flags);
        /* Most builds do this themselves, but a 32-bit one would run the value as commands. */
        if (narrows_flags)
            command.flags = (uint32_t)command.flags;
        out = command_put(out, &command, cap_of(message));
        wire = slice_after(wire, message->line_length);
    }
    out = slice_put(out, wire);
    buffer_commit(output, message->needs_noop ? slice_put(out, SLICE("mn\r\n")) : out);
}

char *message_put_retrieval(char *out, const struct message *message)
{
    struct command command = message_command(message);
    return command_put(out, &command, cap_of(message)) - 2;
}

static bool has_opaque(const struct message *message, struct slice opaque)
{
    struct slice flags = line_of(message);
    /* A tag is the last flag. */
    if (message->tagged)
        return flags.length > opaque.length &&
               slice_end(flags)[-1 - (ptrdiff_t)opaque.length] == ' ' &&
               slice_equal(slice_after(flags, flags.length - opaque.length), opaque);
    token_next(&flags);
    token_next(&flags);
    return slice_equal(meta_find_flag(flags, 'O'), opaque);
}

bool message_accept_reply(const struct message *message, struct reply *reply)
{
    /* Before 1.6.10, meta commands say OK for HD. */
    if (reply->kind == REPLY_OK && verbs[message->verb].syntax == SYNTAX_META)
        reply->kind = REPLY_META_DONE;
    /* A server that did not know the command has taken its value for more commands. */
    if (!reply_is(reply, verbs[message->verb].replies) ||
        (reply->kind == REPLY_ERROR && message->value_length > 0))
        return false;
    if (verbs[message->verb].syntax != SYNTAX_META || reply_is(reply, REPLY_ERRORS))
        return true;
    /* Older servers leave the opaque out of some replies. */
    struct slice opaque = reply_flag(reply, 'O');
    if (opaque.length > 0 && !has_opaque(message, opaque))
        return false;
    if (opaque.length > 0 && message->tagged) {
        size_t removed = 1 + opaque.length;
        char *start = (char *)reply->line.data;
        memmove(start + removed, start, (size_t)(opaque.data - 1 - start));
        reply->line = slice_after(reply->line, removed);
        reply->key.data += reply->key.data < opaque.data ? removed : 0;
        reply->length -= removed;
    }
    return true;
}

bool message_has_mode(const struct message *message, const char *letters)
{
    if (message->verb != VERB_META_SET || !(message->traits & TRAIT_ONCE))
        return false;
    struct slice mode = meta_find_flag(message_command(message).arguments, 'M');
    return mode.length == 2 && strchr(letters, mode.data[1] & ~('a' - 'A')) != NULL;
}
