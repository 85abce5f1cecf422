#include "backend/own_commands.h"

#include "base/decimal.h"

struct message *own_command(struct blocks *blocks, const struct command *command,
                            struct slice value)
{
    struct message *message =
        message_create(blocks, sizeof *message, command, command->has_value ? value : SLICE(""));
    message_keep_tokens(message);
    message->is_own = true;
    return message;
}

struct message *own_store(struct blocks *blocks, enum verb verb, struct slice key, int32_t exptime,
                          uint64_t cas, struct slice value)
{
    struct command command = {verb, verbs[verb].traits, .key = key, .exptime = exptime};
    command.has_value = verbs[verb].syntax == SYNTAX_STORAGE;
    command.value_length = (uint32_t)value.length - 2;
    command.number = cas;
    return own_command(blocks, &command, value);
}

struct message *own_classic(struct blocks *blocks, enum verb verb, struct slice key,
                            int32_t exptime, uint64_t cas)
{
    return own_store(blocks, verb, key, exptime, cas, SLICE("\r\n"));
}

struct message *own_meta(struct blocks *blocks, enum verb verb, struct slice key, const char *flags)
{
    struct command_storage storage;
    struct command command = item_command(verb, key, flags, &storage);
    command.has_value = verb == VERB_META_SET;
    return own_command(blocks, &command, SLICE("\r\n"));
}

struct message *own_delete(struct blocks *blocks, struct slice key)
{
    struct command_storage storage;
    struct command command = item_deleting(key, &storage);
    return own_command(blocks, &command, SLICE(""));
}

struct message *own_fetch(struct blocks *blocks, struct slice key, const struct server *server)
{
    struct command_storage storage;
    struct command command = item_fetching(key, server->features, &storage);
    return own_command(blocks, &command, SLICE(""));
}

struct message *own_inspect(struct blocks *blocks, struct slice key, const struct server *server)
{
    struct command_storage storage;
    struct command command = item_inspecting(key, server->features, &storage);
    return own_command(blocks, &command, SLICE(""));
}

/* The CAS value is for backends_give_back_win(). */
struct message *own_use(struct blocks *blocks, struct slice key, const struct server *server)
{
    return server_has(server, FEATURE_META) || !token_can_hold(key)
               ? own_meta(blocks, VERB_META_GET, key, "c")
               : own_classic(blocks, VERB_GET, key, 0, 0);
}

bool own_found_item(const struct reply *reply)
{
    return reply != NULL && reply_is(reply, REPLY_BIT(REPLY_META_DEBUG) | REPLY_BIT(REPLY_VALUE));
}

struct message *own_delete_if(struct blocks *blocks, struct slice key, uint64_t cas,
                              const struct server *server)
{
    char flags[DECIMAL_MAX_DIGITS + 2] = "C";
    *decimal_put(flags + 1, cas) = '\0';
    if (cas != 0 && server_has(server, FEATURE_META_SET | FEATURE_CAS_DELETE))
        return own_meta(blocks, VERB_META_DELETE, key, flags);
    return cas != 0 && token_can_hold(key)
               ? own_classic(blocks, VERB_CAS, key, EXPTIME_LONG_PAST, cas)
               : own_delete(blocks, key);
}
