#include "protocol/binary.h"

#include "base/list.h"

#define RESPONSE_MAGIC 0x81

const struct binary_opcode binary_opcodes[UINT8_MAX + 1] = {
    [0x00] = {BINARY_GET},
    [0x09] = {BINARY_GET, true},
    [0x0c] = {BINARY_GET, false, true},
    [0x0d] = {BINARY_GET, true, true},
    [0x1d] = {BINARY_GAT},
    [0x1e] = {BINARY_GAT, true},
    [0x23] = {BINARY_GAT, false, true},
    [0x24] = {BINARY_GAT, true, true},
    [0x01] = {BINARY_SET},
    [0x11] = {BINARY_SET, true},
    [0x02] = {BINARY_ADD},
    [0x12] = {BINARY_ADD, true},
    [0x03] = {BINARY_REPLACE},
    [0x13] = {BINARY_REPLACE, true},
    [0x04] = {BINARY_DELETE},
    [0x14] = {BINARY_DELETE, true},
    [0x05] = {BINARY_INCR},
    [0x15] = {BINARY_INCR, true},
    [0x06] = {BINARY_DECR},
    [0x16] = {BINARY_DECR, true},
    [0x07] = {BINARY_QUIT},
    [0x17] = {BINARY_QUIT, true},
    [0x08] = {BINARY_FLUSH},
    [0x18] = {BINARY_FLUSH, true},
    [0x0e] = {BINARY_APPEND},
    [0x19] = {BINARY_APPEND, true},
    [0x0f] = {BINARY_PREPEND},
    [0x1a] = {BINARY_PREPEND, true},
    [0x0a] = {BINARY_NOOP},
    [0x0b] = {BINARY_VERSION},
    [0x10] = {BINARY_STAT},
    [0x1c] = {BINARY_TOUCH},
    [0x20] = {BINARY_SASL_LIST},
    [0x21] = {BINARY_SASL_AUTH},
    [0x22] = {BINARY_SASL_STEP},
};

uint64_t binary_number(struct slice bytes, size_t offset, size_t size)
{
    uint64_t number = 0;
    for (size_t index = offset; index < offset + size; index++)
        number = number << 8 | (unsigned char)bytes.data[index];
    return number;
}

char *binary_put_number(char *out, uint64_t number, size_t size)
{
    for (size_t index = size; index-- > 0; number >>= 8)
        out[index] = (char)number;
    return out + size;
}

/* Requests */

static bool has_right_shape(enum binary_kind kind, size_t extras, size_t key, size_t value)
{
    switch (kind) {
    case BINARY_GET:
    case BINARY_DELETE:
        return extras == 0 && key > 0 && value == 0;
    case BINARY_GAT:
    case BINARY_TOUCH:
        return extras == 4 && key > 0 && value == 0;
    case BINARY_SET:
    case BINARY_ADD:
    case BINARY_REPLACE:
        return extras == 8 && key > 0;
    case BINARY_APPEND:
    case BINARY_PREPEND:
    case BINARY_SASL_AUTH:
    case BINARY_SASL_STEP:
        return extras == 0 && key > 0;
    case BINARY_INCR:
    case BINARY_DECR:
        return extras == 20 && key > 0 && value == 0;
    case BINARY_FLUSH:
        return (extras == 0 || extras == 4) && key + value == 0;
    case BINARY_STAT:
        return extras + value == 0;
    case BINARY_UNKNOWN:
        return true;
    default:
        return extras + key + value == 0;
    }
}

static bool refuse_last(struct binary_request *request, const char *error)
{
    request->error = error;
    request->is_last = true;
    return true;
}

static bool refuse_value(struct binary_request *request, size_t length, const char *error)
{
    request->error = error;
    request->discard = length;
    return true;
}

bool binary_peek(const struct framer_limits *limits, struct slice input,
                 struct binary_request *request)
{
    if (input.length < BINARY_HEADER_LENGTH)
        return false;
    uint8_t opcode = (uint8_t)input.data[1];
    size_t key = binary_number(input, 2, 2), extras = binary_number(input, 4, 1);
    size_t body = binary_number(input, 8, 4), value = body - key - extras;
    *request = (struct binary_request){opcode,
                                       binary_opcodes[opcode].kind,
                                       (uint32_t)binary_number(input, 12, 4),
                                       binary_number(input, 16, 8),
                                       SLICE(""),
                                       SLICE(""),
                                       SLICE(""),
                                       BINARY_HEADER_LENGTH,
                                       .is_ignored = input.data[0] != BINARY_REQUEST_MAGIC};
    if (request->is_ignored || key + extras > body)
        return refuse_last(request, ERROR_BINARY_FRAME);
    if (key > KEY_MAX_LENGTH || !has_right_shape(request->kind, extras, key, value))
        return refuse_last(request, ERROR_FORMAT);
    request->length += extras + key;
    if (input.length < request->length)
        return false;
    request->extras = (struct slice){input.data + BINARY_HEADER_LENGTH, extras};
    request->key = (struct slice){slice_end(request->extras), key};
    if (request->kind == BINARY_UNKNOWN || value > limits->value_size)
        return refuse_value(request, value,
                            request->kind == BINARY_UNKNOWN ? ERROR_UNKNOWN : ERROR_TOO_LARGE);
    if (input.length - request->length < value)
        return request->length + value > limits->waiting_bytes &&
               refuse_value(request, value, ERROR_NO_MEMORY_TO_STORE);
    request->value = (struct slice){slice_end(request->key), value};
    request->length += value;
    return true;
}

/* Responses */

struct slice binary_put_head(char out[BINARY_HEAD_LIMIT], const struct binary_response *response)
{
    size_t extras = response->has_flags ? 4 : 0;
    char *end = binary_put_number(out, RESPONSE_MAGIC << 8 | response->opcode, 2);
    end = binary_put_number(end, response->key.length, 2);
    end = binary_put_number(end, extras << 24 | response->status, 4);
    end = binary_put_number(end, extras + response->key.length + response->value.length, 4);
    end = binary_put_number(binary_put_number(end, response->opaque, 4), response->cas, 8);
    return slice_between(out, binary_put_number(end, response->flags, extras));
}

static enum binary_status status_of_error(struct slice line)
{
    static const struct {
        const char *start;
        enum binary_status status;
    } errors[] = {
        {ERROR_BINARY_FRAME, STATUS_UNKNOWN_COMMAND},
        {ERROR_BINARY_KEY, STATUS_NOT_SUPPORTED},
        {ERROR_LOGIN, STATUS_NOT_ALLOWED},
        {ERROR_UNAUTHENTICATED, STATUS_NOT_ALLOWED},
        {ERROR_FLUSH_FORBIDDEN, STATUS_NOT_ALLOWED},
        {"CLIENT_ERROR cannot increment", STATUS_NOT_NUMERIC},
        {"CLIENT_ERROR", STATUS_INVALID},
        {ERROR_TOO_LARGE, STATUS_TOO_LARGE},
        {"SERVER_ERROR out of memory", STATUS_NO_MEMORY},
        {"SERVER_ERROR Out of memory", STATUS_NO_MEMORY},
        {ERROR_NO_SERVER, STATUS_TEMPORARY_FAILURE},
        {ERROR_NO_QUORUM, STATUS_TEMPORARY_FAILURE},
        {ERROR_CUT_OFF, STATUS_TEMPORARY_FAILURE},
    };
    ARRAY_EACH (error, errors, COUNT_OF(errors)) {
        if (slice_starts_with(line, slice_of(error->start)))
            return error->status;
    }
    return STATUS_INTERNAL_ERROR;
}

enum binary_status binary_status_of(enum binary_kind kind, const struct reply *reply)
{
    switch (reply->kind) {
    case REPLY_NOT_FOUND:
    case REPLY_META_NOT_FOUND:
    case REPLY_META_MISS:
        return STATUS_NOT_FOUND;
    case REPLY_EXISTS:
    case REPLY_META_EXISTS:
        return STATUS_EXISTS;
    case REPLY_NOT_STORED:
    case REPLY_META_NOT_STORED:
        return kind == BINARY_ADD       ? STATUS_EXISTS
               : kind == BINARY_REPLACE ? STATUS_NOT_FOUND
                                        : STATUS_NOT_STORED;
    case REPLY_ERROR:
        return kind == BINARY_STAT                                  ? STATUS_NOT_FOUND
               : kind == BINARY_UNKNOWN || kind >= BINARY_SASL_LIST ? STATUS_UNKNOWN_COMMAND
                                                                    : STATUS_NOT_SUPPORTED;
    case REPLY_CLIENT_ERROR:
    case REPLY_SERVER_ERROR:
        return status_of_error(reply_bytes(reply));
    default:
        return STATUS_OK;
    }
}

struct slice binary_status_text(enum binary_status status)
{
    static const char *const texts[STATUS_TEMPORARY_FAILURE + 1] = {
        [STATUS_NOT_FOUND] = "Not found",
        [STATUS_EXISTS] = "Data exists for key.",
        [STATUS_TOO_LARGE] = "Too large.",
        [STATUS_INVALID] = "Invalid arguments",
        [STATUS_NOT_STORED] = "Not stored.",
        [STATUS_NOT_NUMERIC] = "Non-numeric server-side value for incr or decr",
        [STATUS_NOT_ALLOWED] = "Auth failure.",
        [STATUS_UNKNOWN_COMMAND] = "Unknown command",
        [STATUS_NO_MEMORY] = "Out of memory allocating item",
        [STATUS_NOT_SUPPORTED] = "Not supported over the server's text protocol",
    };
    return slice_of(texts[status] != NULL ? texts[status] : "");
}
