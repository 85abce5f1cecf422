#include "mirror/effect.h"

#include <time.h>

#define CONFLICTS (REPLY_BIT(REPLY_EXISTS) | REPLY_BIT(REPLY_META_EXISTS))
#define REFUSALS (REPLY_BIT(REPLY_NOT_STORED) | REPLY_BIT(REPLY_META_NOT_STORED))
#define ABSENCES (REPLY_BIT(REPLY_NOT_FOUND) | REPLY_BIT(REPLY_META_NOT_FOUND))

static bool has_flag(const struct command *command, char name)
{
    return meta_find_flag(command->arguments, name).length > 0;
}

static int32_t exptime_of(const struct command *command)
{
    int32_t exptime = command->exptime;
    if (has_flag(command, 'T'))
        token_exptime(slice_after(meta_find_flag(command->arguments, 'T'), 1), &exptime);
    return exptime;
}

static struct effect effect_of_touch(const struct command *command, bool may_have_found)
{
    int32_t exptime = exptime_of(command);
    if (command->verb == VERB_META_GET && !has_flag(command, 'T'))
        return (struct effect){EFFECT_NONE};
    if (exptime != 0 && lifetime_remaining(exptime, time(NULL)) <= 0)
        return (struct effect){EFFECT_DELETED};
    return (struct effect){may_have_found ? EFFECT_TOUCHED : EFFECT_NONE, {.exptime = exptime}};
}

static struct effect effect_of_success(const struct message *message, const struct command *command)
{
    bool keeps_item = has_flag(command, 'I') || has_flag(command, 'x');
    if ((command->verb == VERB_DELETE || command->verb == VERB_META_DELETE) && !keeps_item)
        return (struct effect){EFFECT_DELETED};
    if (!command->has_value || keeps_item || message_appends(message))
        return (struct effect){EFFECT_CHANGED};
    struct item item = {{message_value(message).data, message->value_length},
                        command->verb == VERB_META_SET ? meta_number(command->arguments, 'F')
                                                       : command->flags,
                        .exptime = exptime_of(command)};
    return (struct effect){EFFECT_STORED, item};
}

struct effect effect_of(const struct message *message, enum outcome outcome,
                        const struct reply *reply)
{
    if (!(message->traits & TRAIT_WRITES))
        return (struct effect){EFFECT_NONE};
    struct command command = message_command(message);
    if (message->verb == VERB_TOUCH)
        return effect_of_touch(&command, true);
    if (message_is_retrieval(message) || message->verb == VERB_META_GET)
        return effect_of_touch(&command, reply_is_hit(reply));
    if (outcome != OUTCOME_ANSWERED) {
        bool never_ran = message_is_conditional(message) && outcome != OUTCOME_UNKNOWN;
        return (struct effect){never_ran ? EFFECT_NONE : EFFECT_DELETED};
    }
    if (reply != NULL &&
        (reply_is(reply, CONFLICTS) || (reply_is(reply, REFUSALS) && message_adds(message))))
        return (struct effect){EFFECT_NONE};
    /* The application meant to change an item that only the mirror may have. */
    if (reply != NULL && reply_is(reply, REFUSALS | ABSENCES | REPLY_ERRORS))
        return (struct effect){EFFECT_DELETED};
    return effect_of_success(message, &command);
}
