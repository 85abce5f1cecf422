#include "net/dns.h"

/* The functions that replace those used here are missing from Debian 12's c-ares. */
#define CARES_NO_DEPRECATED
#include <ares.h>
#include <arpa/nameser.h>
#include <ctype.h>
#include <resolv.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

#include "base/memory.h"

/* A firewall that drops TCP delays each start by the first of these. */
#define TIMEOUT_MS 1000
#define UDP_TRIES 2
#define SRV_TARGET_OFFSET 6

struct watched_socket {
    struct list node;
    struct event event;
};

struct dns_query {
    struct loop *loop;
    struct dns_question question;
    dns_callback *done;
    void *context;
    ares_channel channel; /* It is NULL if it could not be made. */
    int status;
    size_t names_tried; /* Those that were asked for one by one, after c-ares gave its search up. */
    struct dns_answer first_failure;
    struct list sockets;
    struct timer timeout;
    struct task finish;
    struct dns_answer answer;
};

static struct dns_record *add_record(struct dns_answer *answer, struct address address)
{
    answer->records = memory_resize(answer->records, answer->count + 1, sizeof *answer->records);
    answer->records[answer->count] = (struct dns_record){address};
    return &answer->records[answer->count++];
}

/* SRV records */

static bool read_service(ns_msg *message, ns_rr *record, struct dns_answer *answer)
{
    char target[NS_MAXDNAME], text[NS_MAXDNAME + 8];
    const unsigned char *data = ns_rr_rdata(*record);
    if (ns_rr_rdlen(*record) <= SRV_TARGET_OFFSET ||
        ns_name_uncompress(ns_msg_base(*message), ns_msg_end(*message), data + SRV_TARGET_OFFSET,
                           target, sizeof target) < 0)
        return problem_set(&answer->problem, "the answer is malformed");
    for (char *letter = target; *letter != '\0'; letter++)
        *letter = (char)tolower((unsigned char)*letter);
    snprintf(text, sizeof text, "%s:%u", target, ns_get16(data + 4));
    struct address address;
    struct problem ignored;
    /* A record without a port or a target, which is how "none" is said, must not spoil the rest. */
    if (strcmp(target, ".") != 0 && address_parse(slice_of(text), 0, &address, &ignored) &&
        address.kind != ADDRESS_UNIX)
        add_record(answer, address);
    return true;
}

/* Of several addresses the lowest is taken, IPv4 first, so that their order does not matter. */
static void read_target_address(ns_rr *record, struct dns_answer *answer)
{
    size_t size = ns_rr_rdlen(*record);
    if (size != (ns_rr_type(*record) == ns_t_a ? NS_INADDRSZ : NS_IN6ADDRSZ))
        return;
    ARRAY_EACH (service, answer->records, answer->count) {
        if (strcasecmp(service->address.host, ns_rr_name(*record)) != 0)
            continue;
        struct endpoint found =
            endpoint_of_bytes(ns_rr_rdata(*record), size, service->address.port);
        struct endpoint *chosen = &service->endpoint;
        if (chosen->length == 0 || found.length < chosen->length ||
            (found.length == chosen->length &&
             memcmp(&found.socket, &chosen->socket, found.length) < 0))
            *chosen = found;
    }
}

static bool read_sections(ns_msg *message, struct dns_answer *answer)
{
    ns_rr record;
    for (int index = 0; index < ns_msg_count(*message, ns_s_an); index++) {
        if (ns_parserr(message, ns_s_an, index, &record) < 0)
            return false;
        if (ns_rr_type(record) == ns_t_srv && !read_service(message, &record, answer))
            return false;
    }
    for (int index = 0; ns_parserr(message, ns_s_ar, index, &record) == 0; index++) {
        if (ns_rr_type(record) == ns_t_a || ns_rr_type(record) == ns_t_aaaa)
            read_target_address(&record, answer);
    }
    return answer->count > 0 ||
           problem_set(&answer->problem, "the answer has no usable SRV record");
}

void dns_read_services(struct slice bytes, struct dns_answer *answer)
{
    ns_msg message;
    problem_set(&answer->problem, "the answer is malformed");
    if (ns_initparse((const unsigned char *)bytes.data, (int)bytes.length, &message) < 0)
        return;
    if (ns_msg_getflag(message, ns_f_tc))
        problem_set(&answer->problem, "the answer is cut short");
    else if (!read_sections(&message, answer))
        answer->count = 0;
}

/* Answers */

/* c-ares may call back at once, and a channel must not be destroyed from its own callback. */
static bool conclude(struct dns_query *query, int status)
{
    if (status == ARES_EDESTRUCTION)
        return false;
    query->status = status;
    loop_defer(query->loop, &query->finish);
    query->answer.is_unreachable =
        status != ARES_SUCCESS && status != ARES_ENOTFOUND && status != ARES_ENODATA;
    return status == ARES_SUCCESS ||
           problem_set(&query->answer.problem, "%s", ares_strerror(status));
}

static void on_services(void *context, int status, int timeouts, unsigned char *bytes, int length)
{
    struct dns_query *query = context;
    if (conclude(query, status))
        dns_read_services((struct slice){(const char *)bytes, (size_t)length}, &query->answer);
}

static void on_addresses(void *context, int status, int timeouts, struct ares_addrinfo *result)
{
    struct dns_query *query = context;
    const struct ares_addrinfo_node *node = conclude(query, status) ? result->nodes : NULL;
    for (; node != NULL; node = node->ai_next) {
        struct endpoint endpoint = {.length = node->ai_addrlen};
        memcpy(&endpoint.socket, node->ai_addr, node->ai_addrlen);
        add_record(&query->answer, address_of_endpoint(&endpoint));
    }
    if (result != NULL)
        ares_freeaddrinfo(result);
}

/* c-ares on the loop */

static void await_timeout(struct dns_query *query)
{
    struct timeval left;
    if (ares_timeout(query->channel, NULL, &left) != NULL)
        timer_start(&query->timeout,
                    (uint64_t)left.tv_sec * SECOND_MS + (uint64_t)left.tv_usec / 1000 + 1);
}

static void on_ready(evutil_socket_t descriptor, short events, void *context)
{
    struct dns_query *query = context;
    ares_process_fd(query->channel, events & EV_READ ? descriptor : ARES_SOCKET_BAD,
                    events & EV_WRITE ? descriptor : ARES_SOCKET_BAD);
    await_timeout(query);
}

static void on_timeout(struct timer *timer)
{
    on_ready(ARES_SOCKET_BAD, 0, CONTAINER_OF(timer, struct dns_query, timeout));
}

static void watch_socket(void *context, ares_socket_t descriptor, int reads, int writes)
{
    struct dns_query *query = context;
    LIST_EACH (node, &query->sockets) {
        struct watched_socket *old = CONTAINER_OF(node, struct watched_socket, node);
        if (event_get_fd(&old->event) == descriptor) {
            event_del(&old->event);
            list_remove(&old->node);
            free(old);
        }
    }
    if (!reads && !writes)
        return;
    struct watched_socket *watched = memory_zeroed(1, sizeof *watched);
    event_assign(&watched->event, query->loop->base, descriptor,
                 (short)(EV_PERSIST | (reads ? EV_READ : 0) | (writes ? EV_WRITE : 0)), on_ready,
                 query);
    event_add(&watched->event, NULL);
    list_append(&query->sockets, &watched->node);
}

static void init_library(void)
{
    ares_library_init(ARES_LIB_INIT_ALL);
}

static int open_channel(struct dns_query *query)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, init_library);
    bool uses_tcp = query->question.uses_tcp;
    struct ares_options options = {.flags = uses_tcp ? ARES_FLAG_USEVC : 0,
                                   .timeout = TIMEOUT_MS,
                                   .tries = uses_tcp ? 1 : UDP_TRIES,
                                   .sock_state_cb = watch_socket,
                                   .sock_state_cb_data = query};
    return ares_init_options(&query->channel, &options,
                             ARES_OPT_FLAGS | ARES_OPT_TIMEOUTMS | ARES_OPT_TRIES |
                                 ARES_OPT_SOCK_STATE_CB);
}

static void ask(struct dns_query *query, const char *host)
{
    struct ares_addrinfo_hints hints = {ARES_AI_NOSORT | ARES_AI_NUMERICSERV, AF_UNSPEC,
                                        SOCK_STREAM};
    char port[8];
    snprintf(port, sizeof port, "%u", query->question.name.port);
    if (query->question.is_for_services)
        ares_search(query->channel, host, ns_c_in, ns_t_srv, on_services, query);
    else
        ares_getaddrinfo(query->channel, host, port, &hints, on_addresses, query);
    await_timeout(query);
}

/* The course of a query */

static void begin(struct dns_query *query)
{
    int status = open_channel(query);
    if (status == ARES_SUCCESS)
        ask(query, query->question.name.host);
    else
        conclude(query, status);
}

/*
 * Writes the absolute name that a search for `host` tries in that place, and returns false past the
 * last one. The search list comes from libc, since newer releases of c-ares do not tell theirs.
 */
static bool name_in_search(const char *host, size_t place, char name[NS_MAXDNAME])
{
    struct __res_state resolver = {0};
    if (host[strlen(host) - 1] == '.' || res_ninit(&resolver) != 0)
        return false;
    size_t dots = 0, domains = 0;
    for (const char *letter = host; *letter != '\0'; letter++)
        dots += *letter == '.';
    while (resolver.dnsrch[domains] != NULL)
        domains++;
    size_t bare = dots >= resolver.ndots ? 0 : domains;
    bool exists = domains > 0 && place <= domains;
    const char *domain = exists && place != bare ? resolver.dnsrch[place - (place > bare)] : "";
    domain += domain[0] == '.';
    bool is_absolute = domain[0] == '\0' || domain[strlen(domain) - 1] == '.';
    snprintf(name, NS_MAXDNAME, "%s.%s%s", host, domain, is_absolute ? "" : ".");
    res_nclose(&resolver);
    return exists;
}

/*
 * If every server fails for one search domain, c-ares gives up where libc would try the next. The
 * names are then asked for one by one. Older releases report such a failure as a refused
 * connection.
 */
static bool goes_on_searching(struct dns_query *query)
{
    int status = query->status;
    bool has_failed =
        status == ARES_ESERVFAIL || status == ARES_EREFUSED || status == ARES_ECONNREFUSED;
    bool is_absent = status == ARES_ENOTFOUND || status == ARES_ENODATA;
    if (query->channel == NULL || !(has_failed || (is_absent && query->names_tried > 0)))
        return false;
    if (query->names_tried == 0)
        query->first_failure = query->answer;
    char name[NS_MAXDNAME];
    if (!name_in_search(query->question.name.host, query->names_tried++, name)) {
        query->answer = query->first_failure;
        return false;
    }
    ask(query, name);
    return true;
}

static void finish(struct task *task)
{
    struct dns_query *query = CONTAINER_OF(task, struct dns_query, finish);
    if (goes_on_searching(query))
        return;
    struct dns_answer answer = query->answer;
    dns_callback *done = query->done;
    void *context = query->context;
    problem_prefix(&answer.problem, "cannot resolve %s", query->question.name.host);
    query->answer.records = NULL;
    dns_query_cancel(query);
    done(context, &answer);
    free(answer.records);
}

struct dns_query *dns_query_start(struct loop *loop, const struct dns_question *question,
                                  dns_callback *done, void *context)
{
    struct dns_query *query = memory_zeroed(1, sizeof *query);
    *query = (struct dns_query){loop, *question, done, context, .finish.run = finish};
    list_init(&query->sockets);
    timer_init(&query->timeout, loop, on_timeout);
    begin(query);
    return query;
}

void dns_query_cancel(struct dns_query *query)
{
    if (query->channel != NULL)
        ares_destroy(query->channel);
    timer_stop(&query->timeout);
    task_cancel(&query->finish);
    free(query->answer.records);
    free(query);
}
