#include "discovery/nodes.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "backend/line_login.h"
#include "config/discovery.h"
#include "protocol/node_list.h"

#define NODES_TO_TRY 3
/* A pool's timeout may be tuned for small replies on connections that are open already. */
#define SHORTEST_WAIT_MS 500
#define LONGEST_WAIT_MS (5 * SECOND_MS)
#define WAITS_IN_EXCHANGE 4

struct fetch {
    const struct discovery *known;
    const struct pool_config *pool;
    struct answer *answer;
    uint64_t deadline;
};

static bool is_in_time(void *context)
{
    return clock_milliseconds() < ((const struct fetch *)context)->deadline;
}

static bool read_list(struct fetch *fetch, struct line_stream *lines, struct node_list *list)
{
    struct buffer *input = &lines->stream.input;
    enum node_list_status status = NODE_LIST_INCOMPLETE;
    while (status == NODE_LIST_INCOMPLETE) {
        if (!(is_in_time(fetch) || problem_set(&lines->problem, "timed out")) ||
            !line_stream_read_more(lines))
            return buffer_length(input) > 0 &&
                   problem_prefix(&lines->problem, "its answer is cut short");
        status = node_list_parse(buffer_contents(input), list, &lines->problem);
    }
    return status == NODE_LIST_VALID &&
           (list->version >= fetch->known->version ||
            problem_set(&lines->problem,
                        "its list has version %" PRIu64 ", which is older than %" PRIu64
                        " (if the cluster was created anew, restart the proxy)",
                        list->version, fetch->known->version));
}

static bool ask_at(struct fetch *fetch, const struct address *address,
                   const struct endpoint *endpoint, struct problem *problem)
{
    const struct pool_config *pool = fetch->pool;
    struct connect_options options = {*endpoint, pool->access};
    snprintf(options.name, sizeof options.name, "%s",
             pool->tls_name != NULL ? pool->tls_name : address->host);
    uint64_t wait = MIN(MAX(pool->timeout, SHORTEST_WAIT_MS), LONGEST_WAIT_MS);
    fetch->deadline = clock_milliseconds() + WAITS_IN_EXCHANGE * wait;
    struct line_stream lines;
    struct node_list list = {0};
    bool is_read = line_login_open(&lines, &options, wait, is_in_time, fetch) &&
                   line_stream_printf(&lines, NODE_LIST_QUESTION) &&
                   read_list(fetch, &lines, &list);
    struct address node;
    for (struct endpoint ip; is_read && node_list_take(&list.nodes, &node, &ip);)
        answer_add(fetch->answer, node, ip);
    fetch->answer->version = list.version;
    if (!is_read)
        problem_set(problem, "%s: %s", address->text, lines.problem.text);
    line_stream_close(&lines);
    return is_read;
}

/* Each lookup starts elsewhere, so that dead nodes do not block it and none gets all of it. */
static size_t random_start(void)
{
    return hash_mix(clock_nanoseconds()) >> 32;
}

static bool ask(struct fetch *fetch, const struct discovered_server *server,
                struct problem *problem)
{
    if (server->given.length > 0)
        return ask_at(fetch, &server->address, &server->given, problem);
    struct endpoint *endpoints;
    size_t count = address_resolve(&server->address, &endpoints, problem);
    size_t first = count > NODES_TO_TRY ? random_start() : 0;
    bool is_read = false;
    for (size_t tried = 0; tried < MIN(count, NODES_TO_TRY) && !is_read; tried++)
        is_read = ask_at(fetch, &server->address, &endpoints[(first + tried) % count], problem);
    free(endpoints);
    return is_read;
}

/* A node's address may have passed to another cluster. */
static bool ask_node(struct fetch *fetch, const struct discovered_server *node)
{
    struct problem ignored;
    struct discovery_list known = {(struct discovery *)fetch->known, 1};
    if (!ask(fetch, node, &ignored))
        return false;
    ARRAY_EACH (server, fetch->answer->servers, fetch->answer->count) {
        if (discovery_find_server(&known, &server->address) != NULL)
            return true;
    }
    fetch->answer->count = 0;
    return false;
}

void nodes_fetch(const struct discovery *known, const struct pool_config *pool,
                 struct answer *answer)
{
    struct fetch fetch = {known, pool, answer};
    if (ask(&fetch, &(struct discovered_server){known->name}, &answer->problem))
        return;
    size_t first = random_start();
    for (size_t tried = 0; tried < MIN(known->count, NODES_TO_TRY) && !answer->is_bypassed; tried++)
        answer->is_bypassed = ask_node(&fetch, &known->servers[(first + tried) % known->count]);
}
