#include "protocol/node_list.h"

#include <stdio.h>

#include "base/decimal.h"
#include "base/log.h"
#include "base/memory.h"
#include "protocol/login.h"
#include "protocol/token.h"

#define LONGEST_HEADER 200
#define TRAILER "\r\nEND\r\n"

/* Removes the text up to `separator`, and that too. Returns false if there is none. */
static bool take_until(struct slice *rest, char separator, struct slice *part)
{
    const char *end = memchr(rest->data, separator, rest->length);
    if (end == NULL)
        return false;
    *part = slice_between(rest->data, end);
    *rest = slice_after(*rest, part->length + 1);
    return true;
}

static bool take_line(struct slice *rest, struct slice *line)
{
    if (!take_until(rest, '\n', line))
        return false;
    line->length -= line->length > 0 && slice_end(*line)[-1] == '\r';
    return true;
}

bool node_list_take(struct slice *nodes, struct address *address, struct endpoint *ip)
{
    struct slice rest = token_next(nodes), host, numeric;
    uint64_t port;
    if (!take_until(&rest, '|', &host) || !take_until(&rest, '|', &numeric) ||
        !decimal_parse(rest, &port) || port == 0 || port > UINT16_MAX ||
        host.length >= ADDRESS_HOST_SIZE || memchr(host.data, '\0', host.length) != NULL)
        return false;
    char text[ADDRESS_TEXT_SIZE];
    struct problem ignored;
    snprintf(text, sizeof text, memchr(host.data, ':', host.length) ? "[%.*s]:%u" : "%.*s:%u",
             (int)host.length, host.data, (unsigned)port);
    *ip = endpoint_parse(numeric, (uint16_t)port);
    return address_parse(slice_of(text), 0, address, &ignored) && address->kind != ADDRESS_UNIX &&
           (ip->length > 0 || numeric.length == 0);
}

static bool read_header(struct slice line, uint64_t *length, struct problem *problem)
{
    struct slice rest = line;
    uint64_t flags;
    if (login_is_demanded(line))
        return problem_set(problem, LOGIN_LACKING);
    if (!slice_equal(token_next(&rest), SLICE("CONFIG")) ||
        !slice_equal(token_next(&rest), SLICE("cluster")) ||
        !decimal_parse(token_next(&rest), &flags) || !decimal_parse(token_next(&rest), length))
        return problem_set(problem, "it answered config get cluster with \"%s\"",
                           log_escape(line).text);
    return *length <= NODE_LIST_LONGEST_BODY ||
           problem_set(problem, "its list of nodes is larger than %d KiB",
                       NODE_LIST_LONGEST_BODY / 1024);
}

static bool read_body(struct slice body, struct node_list *list, struct problem *problem)
{
    struct slice version;
    *list = (struct node_list){.nodes = SLICE("")};
    if (!take_line(&body, &version) || !decimal_parse(version, &list->version) ||
        (body.length > 0 && !take_line(&body, &list->nodes)) || body.length > 0)
        return problem_set(problem, "its list of nodes is malformed");
    for (struct slice rest = list->nodes; token_skip_spaces(rest).length > 0; list->count++) {
        struct slice before = rest;
        struct address address;
        struct endpoint ip;
        if (list->count == NODE_LIST_MOST_NODES)
            return problem_set(problem, "it lists more than %d nodes", NODE_LIST_MOST_NODES);
        if (!node_list_take(&rest, &address, &ip))
            return problem_set(problem, "its node \"%s\" is not HOST|IP|PORT",
                               log_escape(token_next(&before)).text);
    }
    return list->count > 0 || problem_set(problem, "its list of nodes is empty");
}

static bool read_trailer(struct slice rest, struct problem *problem)
{
    return slice_starts_with(rest, SLICE(TRAILER)) ||
           problem_set(problem, "its list of nodes does not have the length that it says");
}

enum node_list_status node_list_parse(struct slice input, struct node_list *list,
                                      struct problem *problem)
{
    struct slice start = {input.data, MIN(input.length, LONGEST_HEADER)}, header = start;
    uint64_t length = 0;
    bool has_line = take_line(&start, &header);
    if (!has_line && input.length < LONGEST_HEADER)
        return NODE_LIST_INCOMPLETE;
    if (!read_header(header, &length, problem) ||
        (!has_line && !problem_set(problem, "it sent an endless line")))
        return NODE_LIST_INVALID;
    struct slice rest = slice_between(start.data, slice_end(input));
    if (rest.length < length + strlen(TRAILER))
        return NODE_LIST_INCOMPLETE;
    return read_trailer(slice_after(rest, length), problem) &&
                   read_body((struct slice){rest.data, length}, list, problem)
               ? NODE_LIST_VALID
               : NODE_LIST_INVALID;
}
