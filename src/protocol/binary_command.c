#include "protocol/binary_command.h"

#include "base/list.h"
#include "base/memory.h"

#define NEVER_CREATE UINT32_MAX
/* An `ms` that is too large deletes the old item in every mode, and a classic command does not. */
#define LARGEST_SAFE_META_VALUE (64 * KIB)

/* Text commands take a Unix time after 2038 for one that has passed. */
int32_t binary_exptime(const struct binary_request *request, size_t offset)
{
    return (int32_t)MIN(binary_number(request->extras, offset, 4), INT32_MAX);
}

uint64_t binary_initial_value(const struct binary_request *request)
{
    return binary_number(request->extras, 8, 8);
}

static bool creates_counter(const struct binary_request *request)
{
    return binary_kind_counts(request->kind) &&
           binary_number(request->extras, 16, 4) != NEVER_CREATE;
}

static bool has_flags(const struct binary_request *request)
{
    return request->kind >= BINARY_SET && request->kind <= BINARY_REPLACE;
}

/* Classic commands */

static enum verb classic_verb(const struct binary_request *request)
{
    static const enum verb classic[] = {
        [BINARY_GET] = VERB_GETS,      [BINARY_GAT] = VERB_GATS,
        [BINARY_TOUCH] = VERB_GATS,    [BINARY_SET] = VERB_SET,
        [BINARY_ADD] = VERB_ADD,       [BINARY_REPLACE] = VERB_REPLACE,
        [BINARY_APPEND] = VERB_APPEND, [BINARY_PREPEND] = VERB_PREPEND,
        [BINARY_INCR] = VERB_INCR,     [BINARY_DECR] = VERB_DECR,
        [BINARY_DELETE] = VERB_DELETE,
    };
    bool compares = request->cas != 0 && (has_flags(request) || request->kind == BINARY_DELETE);
    return compares ? VERB_CAS : classic[request->kind];
}

static void use_verb(struct binary_command *out, enum verb verb, struct slice key)
{
    out->command = (struct command){verb, verbs[verb].traits, .key = key, .arguments = SLICE("")};
    out->command.has_value = verbs[verb].syntax == SYNTAX_STORAGE;
    out->command.value_length = (uint32_t)out->value.length;
}

/* A delete with a token is a `cas` of an item that has already expired. */
static void translate_to_classic(const struct binary_request *request, struct binary_command *out)
{
    struct command *command = &out->command;
    enum binary_kind kind = request->kind;
    use_verb(out, classic_verb(request), request->key);
    command->number =
        binary_kind_counts(kind) ? binary_number(request->extras, 0, 8) : request->cas;
    if (has_flags(request)) {
        command->flags = binary_number(request->extras, 0, 4);
        command->exptime = binary_exptime(request, 4);
    } else if (kind == BINARY_GAT || kind == BINARY_TOUCH) {
        command->exptime = binary_exptime(request, 0);
    } else if (command->verb == VERB_CAS) {
        command->exptime = -1;
    }
    out->lacks_token = (binary_kind_stores(kind) || binary_kind_counts(kind)) &&
                       !binary_opcodes[request->opcode].is_quiet;
    out->lacks_initial = creates_counter(request);
}

void binary_creating(const struct binary_request *request, struct binary_storage *storage,
                     struct binary_command *out)
{
    out->value =
        slice_between(storage->digits, decimal_put(storage->digits, binary_initial_value(request)));
    use_verb(out, VERB_ADD, request->key);
    out->command.exptime = binary_exptime(request, 16);
}

/* Meta commands */

static char *put_flag(char *out, const char *name, uint64_t number)
{
    return decimal_put(token_put(out, slice_of(name)), number);
}

static char *put_read_flags(char *out, const struct binary_request *request)
{
    out = slice_put(out, SLICE(" v f c"));
    return request->kind == BINARY_GET ? out
                                       : put_flag(out, "T", (uint64_t)binary_exptime(request, 0));
}

static char *put_store_flags(char *out, const struct binary_request *request)
{
    enum binary_kind kind = request->cas != 0 && has_flags(request) ? BINARY_SET : request->kind;
    out = put_flag(out, "", request->value.length);
    out = slice_put(out, kind == BINARY_ADD       ? SLICE(" c ME")
                         : kind == BINARY_REPLACE ? SLICE(" c MR")
                         : kind == BINARY_APPEND  ? SLICE(" c MA")
                         : kind == BINARY_PREPEND ? SLICE(" c MP")
                         : kind == BINARY_DELETE  ? SLICE(" T-1")
                                                  : SLICE(" c"));
    if (!has_flags(request))
        return out;
    out = put_flag(out, "F", binary_number(request->extras, 0, 4));
    return put_flag(out, "T", (uint64_t)binary_exptime(request, 4));
}

static char *put_count_flags(char *out, const struct binary_request *request)
{
    out = slice_put(out, request->kind == BINARY_DECR ? SLICE(" v c MD") : SLICE(" v c"));
    out = put_flag(out, "D", binary_number(request->extras, 0, 8));
    if (!creates_counter(request))
        return out;
    out = put_flag(out, "J", binary_initial_value(request));
    return put_flag(out, "N", (uint64_t)binary_exptime(request, 16));
}

/* The line is parsed like a client's, which works out the traits that its flags give it. */
static void translate_to_meta(const struct binary_request *request, bool needs_base64,
                              struct binary_storage *storage, struct binary_command *out)
{
    enum binary_kind kind = request->kind;
    enum verb verb = binary_kind_reads(kind)                      ? VERB_META_GET
                     : binary_kind_counts(kind)                   ? VERB_META_ARITHMETIC
                     : kind == BINARY_DELETE && request->cas == 0 ? VERB_META_DELETE
                                                                  : VERB_META_SET;
    char *end = slice_put(slice_put(storage->line, verbs[verb].name), SLICE(" "));
    end = needs_base64 ? base64_put(end, request->key) : slice_put(end, request->key);
    end = verb == VERB_META_GET          ? put_read_flags(end, request)
          : verb == VERB_META_SET        ? put_store_flags(end, request)
          : verb == VERB_META_ARITHMETIC ? put_count_flags(end, request)
                                         : end;
    if (request->cas != 0 && verb != VERB_META_GET)
        end = put_flag(end, "C", request->cas);
    end = slice_put(end, needs_base64 ? SLICE(" b") : SLICE(""));
    command_parse(slice_between(storage->line, end), &out->command);
}

static bool is_better_as_meta(const struct binary_request *request, bool has_meta)
{
    enum binary_kind kind = request->kind;
    bool is_quiet = binary_opcodes[request->opcode].is_quiet;
    if (binary_kind_counts(kind))
        return request->cas != 0 || (has_meta && (!is_quiet || creates_counter(request)));
    if (!binary_kind_stores(kind))
        return false;
    bool is_safe = (kind == BINARY_SET && request->cas == 0) ||
                   request->value.length <= LARGEST_SAFE_META_VALUE;
    return (request->cas != 0 && !has_flags(request)) || (has_meta && !is_quiet && is_safe);
}

void binary_translate(const struct binary_request *request, bool has_meta,
                      struct binary_storage *storage, struct binary_command *out)
{
    bool needs_base64 = !token_can_hold(request->key);
    out->value = request->value;
    out->lacks_token = out->lacks_initial = false;
    if (needs_base64 && request->key.length > LONGEST_BASE64_KEY)
        out->command = (struct command){VERB_UNKNOWN, .error = ERROR_BINARY_KEY};
    else if (needs_base64 || is_better_as_meta(request, has_meta))
        translate_to_meta(request, needs_base64, storage, out);
    else
        translate_to_classic(request, out);
}
