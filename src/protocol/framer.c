#include "protocol/framer.h"

size_t framer_skip(struct framer *framer, struct slice input)
{
    struct discard *discard = &framer->discard;
    size_t count = discard->bytes < input.length ? (size_t)discard->bytes : input.length;
    discard->bytes -= count;
    if (!discard->through_newline || discard->bytes > 0)
        return count;
    size_t start = count > 0 ? count - 1 : 0;
    const char *newline = memchr(input.data + start, '\n', input.length - start);
    discard->through_newline = newline == NULL;
    return newline != NULL ? (size_t)(newline - input.data) + 1 : input.length;
}

static bool refuse_line(struct frame *frame, size_t length, const char *error)
{
    *frame = (struct frame){
        .command = {.verb = VERB_UNKNOWN, .error = error},
        .length = length,
        .discard.through_newline = true,
    };
    return true;
}

static bool refuse_value(struct frame *frame, const char *error)
{
    struct command *command = &frame->command;
    if (command->error == NULL) {
        command->error = error;
        /* As in memcached, readers must not go on seeing what the client tried to replace. */
        frame->evicts = (command->traits & TRAIT_OVERWRITES) != 0;
    }
    frame->discard = (struct discard){(uint64_t)command->value_length + 2, true};
    return true;
}

static bool take_value(struct framer *framer, const struct framer_limits *limits,
                       struct slice input, struct frame *frame)
{
    struct command *command = &frame->command;
    if (command->error != NULL || command->value_length > limits->value_size)
        return refuse_value(frame, ERROR_TOO_LARGE);
    size_t length = frame->length + command->value_length + 2;
    if (input.length < length) {
        framer->needed = length;
        return length > limits->waiting_bytes && refuse_value(frame, ERROR_NO_MEMORY_TO_STORE);
    }
    frame->value = slice_between(input.data + frame->length, input.data + length);
    frame->length = length;
    if (memcmp(input.data + length - 2, "\r\n", 2) != 0) {
        command->error = ERROR_DATA_CHUNK;
        frame->discard.through_newline = input.data[length - 1] != '\n';
    }
    return true;
}

bool framer_peek(struct framer *framer, const struct framer_limits *limits, struct slice input,
                 struct frame *frame)
{
    if (input.length < framer->needed && framer->needed <= limits->waiting_bytes)
        return false;
    const char *newline =
        memchr(input.data + framer->searched, '\n', input.length - framer->searched);
    framer->searched = newline != NULL ? (size_t)(newline - input.data) : input.length;
    if (framer->searched > limits->line_length)
        return refuse_line(frame, framer->searched, ERROR_LINE_TOO_LONG);
    if (newline == NULL)
        return input.length > limits->waiting_bytes &&
               refuse_line(frame, input.length, ERROR_NO_MEMORY_TO_READ);

    struct slice line = slice_between(input.data, newline);
    frame->value = SLICE("");
    frame->length = line.length + 1;
    frame->evicts = false;
    frame->discard = (struct discard){0};
    if (line.length > 0 && line.data[line.length - 1] == '\r')
        line.length--;
    command_parse(line, &frame->command);
    return !frame->command.has_value || take_value(framer, limits, input, frame);
}
