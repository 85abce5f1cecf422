#include "config/lists.h"

#include <stdlib.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/quantity.h"
#include "base/text.h"
#include "config/zones.h"

#define LONGEST_NAME 255
#define LONGEST_PREFIX 200
#define MOST_PREFIXES 256

static const struct quantity_range weights = {QUANTITY_WEIGHT, 1, 1000000 * WEIGHT_ONE};

bool lists_add_address(void *field, struct slice item, struct problem *problem)
{
    struct address_list *list = field;
    struct address address;
    if (!address_parse(item, DEFAULT_PORT, &address, problem))
        return false;
    for (size_t index = 0; index < list->count; index++) {
        if (address_equal(&list->items[index], &address))
            return problem_set(problem, "duplicate address %s", address.text);
    }
    list->items = memory_resize(list->items, list->count + 1, sizeof address);
    list->items[list->count++] = address;
    return true;
}

bool lists_add_listener(void *field, struct slice item, struct problem *problem)
{
    const char *blank = memrchr(item.data, ' ', item.length);
    if (blank == NULL || !slice_starts_with(slice_between(blank, slice_end(item)), SLICE(" mode=")))
        return lists_add_address(field, item, problem);
    struct slice address = text_trim(slice_between(item.data, blank));
    if (!text_unquote(&address, problem) || !lists_add_address(field, address, problem))
        return false;
    struct address_list *list = field;
    struct address *added = &list->items[list->count - 1];
    if (added->kind != ADDRESS_UNIX)
        return problem_set(problem, "only a Unix socket has a mode");
    const char *digit = blank + strlen(" mode=");
    for (; digit < slice_end(item) && *digit >= '0' && *digit <= '7' && added->mode < 0100; digit++)
        added->mode = (uint16_t)(8 * added->mode + *digit - '0');
    return (digit == slice_end(item) && added->mode != 0) ||
           problem_set(problem, "a mode is an octal number from 1 to 777, such as 0660");
}

bool lists_add_address_with_port(void *field, struct slice item, struct problem *problem)
{
    struct address address;
    if (address_parse(item, 0, &address, problem) && address.port == 0 &&
        address.kind != ADDRESS_UNIX)
        return problem_set(problem, "the port is missing; write something like 127.0.0.1:9150");
    return lists_add_address(field, item, problem);
}

struct address_list lists_copy_addresses(const struct address_list *list)
{
    struct address_list copy = {memory_zeroed(list->count, sizeof *list->items), list->count};
    for (size_t index = 0; index < list->count; index++)
        copy.items[index] = list->items[index];
    return copy;
}

static bool set_name(struct server_config *server, struct slice name, struct problem *problem)
{
    if (name.length > LONGEST_NAME)
        return problem_set(problem, "the name is longer than %d bytes", LONGEST_NAME);
    for (size_t index = 0; index < name.length; index++) {
        if ((unsigned char)name.data[index] < ' ')
            return problem_set(problem, "the name contains a control character");
    }
    server->name = memory_string(name);
    return true;
}

static bool set_state(struct server_config *server, struct slice word, struct problem *problem)
{
    static const char *const words[] = {"leaving", "joining", "left", "joined"};
    for (size_t index = 0; index < 4; index++) {
        if (text_is(word, words[index])) {
            server->step = index < 2 ? STEP_ANNOUNCED : STEP_SWITCHED;
            server->is_added = index % 2;
            return true;
        }
    }
    return problem_set(problem, "state \"%s\" is not one of: joining, leaving, joined, left",
                       log_escape(word).text);
}

static bool refuse_option(struct slice option, struct problem *problem)
{
    struct suggestion suggestion = {.typo = option};
    suggestion_offer(&suggestion, "weight");
    suggestion_offer(&suggestion, "name");
    suggestion_offer(&suggestion, "zone");
    suggestion_offer(&suggestion, "state");
    if (suggestion.word != NULL)
        return problem_set(problem, "unknown option \"%s\"; did you mean \"%s\"?",
                           log_escape(option).text, suggestion.word);
    return problem_set(problem,
                       "unexpected \"%s\" after the address; the options are weight=N, name=TEXT, "
                       "zone=NAME and state=WORD, and commas separate servers",
                       log_escape(option).text);
}

static const char *find_option(struct slice word)
{
    return text_is(word, "weight")  ? "weight"
           : text_is(word, "name")  ? "name"
           : text_is(word, "zone")  ? "zone"
           : text_is(word, "state") ? "state"
                                    : NULL;
}

static bool take_option(struct slice *rest, struct server_config *server, struct problem *problem)
{
    struct slice option = text_split(rest, "=");
    struct slice value = text_split(rest, " \t");
    const char *name = find_option(option);
    if (name == NULL)
        return refuse_option(option, problem);
    /* An empty value must not swallow the next option, as in a template's "name= weight=2". */
    bool is_next_option =
        value.length > 0 && value.data[-1] != '=' && value.data[0] != '"' &&
        (memchr(value.data, '=', value.length) != NULL || find_option(value) != NULL);
    if (!text_unquote(&value, problem))
        return false;
    if (value.length == 0 || is_next_option)
        return problem_set(problem, "%s= needs a value", name);
    if (text_is(option, "name") && server->name == NULL)
        return set_name(server, value, problem);
    if (text_is(option, "zone") && server->zone.id == 0)
        return zone_parse(value, &server->zone, problem);
    if (text_is(option, "state") && server->step == STEP_NONE)
        return set_state(server, value, problem);
    if (text_is(option, "weight") && server->weight == 0)
        return quantity_parse(value, &weights, &server->weight, problem) ||
               problem_prefix(problem, "weight");
    return problem_set(problem, "%s= is given twice", name);
}

static bool parse_server(struct slice item, struct server_config *server, struct problem *problem)
{
    struct slice address = text_split(&item, " \t");
    if (!text_unquote(&address, problem) ||
        !address_parse(address, DEFAULT_PORT, &server->address, problem))
        return false;
    while (item.length > 0) {
        if (!take_option(&item, server, problem))
            return false;
    }
    return true;
}

static bool check_distinct(const struct server_list *list, const struct server_config *server,
                           struct problem *problem)
{
    const struct server_config *twin = config_find_server(list, &server->address);
    if (twin != NULL && (server->name == NULL || twin->name == NULL))
        return problem_set(problem,
                           "duplicate server %s; it is also on line %u, and only lines that each "
                           "have a name= may share an address",
                           server->address.text, twin->line);
    if (twin != NULL && twin->zone.id != server->zone.id)
        return problem_set(problem, "server %s has another zone on line %u", server->address.text,
                           twin->line);
    ARRAY_EACH (other, list->items, list->count) {
        /* A server may hand its name to its replacement. */
        bool is_replacement = other->step != STEP_NONE && server->step != STEP_NONE &&
                              other->is_added != server->is_added;
        if (!is_replacement && strcmp(server_label(other), server_label(server)) == 0)
            return problem_set(problem, "duplicate name \"%s\"; it is also on line %u",
                               server_label(server), other->line);
    }
    return list->count < PLACEMENT_MOST_MEMBERS ||
           problem_set(problem, "a pool can have at most %d servers", PLACEMENT_MOST_MEMBERS);
}

bool lists_add_server(void *field, struct slice item, struct problem *problem)
{
    struct server_list *list = field;
    struct server_config server = {.line = problem->line};
    if (!parse_server(item, &server, problem) || !check_distinct(list, &server, problem)) {
        free(server.name);
        return false;
    }
    server.weight = server.weight != 0 ? server.weight : WEIGHT_ONE;
    list->items = memory_resize(list->items, list->count + 1, sizeof server);
    list->items[list->count++] = server;
    return true;
}

static bool check_name(struct server_config *name, struct slice item, struct problem *problem)
{
    struct address *address = &name->address;
    if (address->kind == ADDRESS_UNIX ||
        (address->kind != ADDRESS_NAME && name->kind != DISCOVER_CLUSTER))
        return problem_set(problem, "%s is not a host name; list it with server =", address->text);
    if (name->kind != DISCOVER_SRV)
        return true;
    struct slice word = text_split(&item, " \t");
    memcpy(address->text, address->host, sizeof address->host);
    return memchr(word.data, ':', word.length) == NULL ||
           problem_set(problem, "leave the port out; each record gives its own");
}

static bool add_discovery(struct server_list *list, enum discovery_kind kind, struct slice item,
                          struct problem *problem)
{
    struct server_config name = {.line = problem->line, .kind = kind};
    bool is_parsed = parse_server(item, &name, problem);
    bool has_other_option = name.name != NULL || name.weight != 0 || name.step != STEP_NONE;
    free(name.name);
    if (has_other_option)
        return problem_set(problem, "its only option is zone=NAME");
    if (!is_parsed || !check_name(&name, item, problem))
        return false;
    const struct server_config *twin = config_find_server(list, &name.address);
    if (twin != NULL)
        return problem_set(problem, "duplicate address %s%s", name.address.text,
                           twin->kind != kind ? "; it would find each server twice" : "");
    list->items = memory_resize(list->items, list->count + 1, sizeof name);
    list->items[list->count++] = name;
    return true;
}

bool lists_add_name(void *field, struct slice item, struct problem *problem)
{
    return add_discovery(field, DISCOVER_ADDRESSES, item, problem);
}

bool lists_add_service(void *field, struct slice item, struct problem *problem)
{
    return add_discovery(field, DISCOVER_SRV, item, problem);
}

bool lists_add_cluster(void *field, struct slice item, struct problem *problem)
{
    return add_discovery(field, DISCOVER_CLUSTER, item, problem);
}

bool lists_add_prefix(void *field, struct slice item, struct problem *problem)
{
    struct text_list *list = field;
    if (item.length > LONGEST_PREFIX)
        return problem_set(problem, "a prefix can have at most %d bytes", LONGEST_PREFIX);
    if (memchr(item.data, ' ', item.length) != NULL || memchr(item.data, '\t', item.length) != NULL)
        return problem_set(problem,
                           "\"%s\" has a space, which no key can; commas separate prefixes",
                           log_escape(item).text);
    if (item.data[item.length - 1] == '*')
        return problem_set(problem, "\"%s\" is not a pattern; leave out the *",
                           log_escape(item).text);
    if (list->count == MOST_PREFIXES)
        return problem_set(problem, "a pool can have at most %d", MOST_PREFIXES);
    list->items = memory_resize(list->items, list->count + 1, sizeof *list->items);
    list->items[list->count++] = memory_string(item);
    return true;
}
