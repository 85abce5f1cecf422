#include "simulator/kernel/names.h"

#include <arpa/inet.h>
#include <arpa/nameser.h>

#include "simulator/kernel/process.h"
#include "simulator/kernel/substitutes.h"

#define ANSWER_TIME MILLISECOND
#define TIMEOUT (2 * SECOND)

struct answer {
    enum name_status status;
    struct name_record records[MOST_NAME_RECORDS];
    size_t count;
};

static name_server *ask_server;

void names_init(name_server *server)
{
    ask_server = server;
}

/* Returns how long the answer takes. */
static uint64_t look_up(const char *name, struct answer *answer)
{
    answer->count = 0;
    answer->status = ask_server(process_current()->host, name, answer->records, &answer->count);
    return answer->status == NAME_TIMED_OUT ? TIMEOUT : ANSWER_TIME;
}

static struct sockaddr_in socket_address(uint32_t address)
{
    return (struct sockaddr_in){AF_INET, htons(MEMCACHED_PORT), {htonl(address)}};
}

/* libc */

int simulated_getaddrinfo(const char *name, const char *port, const struct addrinfo *hints,
                          struct addrinfo **result)
{
    struct answer answer = {NAME_FOUND, .count = 1};
    struct in_addr numeric;
    if (inet_pton(AF_INET, name, &numeric) == 1)
        answer.records[0].address = ntohl(numeric.s_addr);
    else
        thread_sleep(look_up(name, &answer));
    if (answer.status != NAME_FOUND)
        return answer.status == NAME_UNKNOWN ? EAI_NONAME : EAI_AGAIN;
    struct entry {
        struct addrinfo node;
        struct sockaddr_in address;
    } *entries = simulated_calloc(answer.count, sizeof *entries);
    for (size_t index = 0; index < answer.count; index++) {
        entries[index] =
            (struct entry){{.ai_addrlen = sizeof(struct sockaddr_in),
                            .ai_addr = (struct sockaddr *)&entries[index].address,
                            .ai_next = index + 1 < answer.count ? &entries[index + 1].node : NULL},
                           socket_address(answer.records[index].address)};
    }
    *result = &entries->node;
    return 0;
}

void simulated_freeaddrinfo(struct addrinfo *result)
{
    simulated_free(result);
}

/* c-ares. A channel has one question and no socket, and answers when its timeout has passed. */

struct ares_channeldata {
    struct answer answer;
    uint64_t due;
    ares_callback on_services;
    ares_addrinfo_callback on_addresses;
    void *context;
    bool is_asking;
};

int simulated_ares_library_init(int flags)
{
    return ARES_SUCCESS;
}

int simulated_ares_init_options(ares_channel *channel, struct ares_options *options, int mask)
{
    *channel = simulated_calloc(1, sizeof **channel);
    return ARES_SUCCESS;
}

/* There are no search domains. */
int simulated___res_ninit(res_state resolver)
{
    return 0;
}

void simulated___res_nclose(res_state resolver)
{
}

void simulated_ares_destroy(ares_channel channel)
{
    simulated_free(channel);
}

static void ask(ares_channel channel, const char *name, void *context)
{
    channel->due = time_now() + look_up(name, &channel->answer);
    channel->context = context;
    channel->is_asking = true;
}

void simulated_ares_search(ares_channel channel, const char *name, int class, int type,
                           ares_callback done, void *context)
{
    channel->on_services = done;
    ask(channel, name, context);
}

void simulated_ares_getaddrinfo(ares_channel channel, const char *name, const char *port,
                                const struct ares_addrinfo_hints *hints,
                                ares_addrinfo_callback done, void *context)
{
    channel->on_addresses = done;
    ask(channel, name, context);
}

void simulated_ares_freeaddrinfo(struct ares_addrinfo *result)
{
}

struct timeval *simulated_ares_timeout(ares_channel channel, struct timeval *most,
                                       struct timeval *out)
{
    uint64_t left = MAX(channel->due, time_now()) - time_now();
    *out = (struct timeval){(time_t)(left / SECOND), (long)(left % SECOND / MICROSECOND)};
    return channel->is_asking ? out : NULL;
}

static void put_number(struct bytes *out, uint32_t number, size_t size)
{
    uint32_t bytes = htonl(number);
    bytes_append(out, slice_after((struct slice){(const char *)&bytes, 4}, 4 - size));
}

static void put_name(struct bytes *out, const char *name)
{
    for (size_t length; (length = strcspn(name, ".")) > 0; name += length + (name[length] != 0))
        bytes_printf(out, "%c%.*s", (int)length, (int)length, name);
    put_number(out, 0, 1);
}

static void put_record_head(struct bytes *out, const char *name, uint32_t type, size_t length)
{
    put_name(out, name);
    put_number(out, type << 16 | ns_c_in, 4);
    put_number(out, 0, 4);
    put_number(out, (uint32_t)length, 2);
}

/* The message has the SRV records, and their targets' addresses in its additional section. */
static void answer_with_services(ares_channel channel, int status)
{
    const struct answer *answer = &channel->answer;
    struct bytes out = {0};
    put_number(&out, 0x8000, 4);
    put_number(&out, (uint32_t)answer->count, 4);
    put_number(&out, (uint32_t)answer->count, 4);
    ARRAY_EACH (record, answer->records, answer->count) {
        put_record_head(&out, "", ns_t_srv, 6 + strlen(record->target) + 2);
        put_number(&out, 0, 4);
        put_number(&out, MEMCACHED_PORT, 2);
        put_name(&out, record->target);
    }
    ARRAY_EACH (record, answer->records, answer->count) {
        put_record_head(&out, record->target, ns_t_a, 4);
        put_number(&out, record->address, 4);
    }
    channel->on_services(channel->context, status, 0, (unsigned char *)out.data, (int)out.end);
    bytes_free(&out);
}

static void answer_with_addresses(ares_channel channel, int status)
{
    const struct answer *answer = &channel->answer;
    struct sockaddr_in addresses[MOST_NAME_RECORDS];
    struct ares_addrinfo_node nodes[MOST_NAME_RECORDS];
    for (size_t index = 0; index < answer->count; index++) {
        addresses[index] = socket_address(answer->records[index].address);
        nodes[index] = (struct ares_addrinfo_node){
            .ai_addrlen = sizeof *addresses,
            .ai_addr = (struct sockaddr *)&addresses[index],
            .ai_next = index + 1 < answer->count ? &nodes[index + 1] : NULL};
    }
    channel->on_addresses(channel->context, status, 0,
                          status == ARES_SUCCESS ? &(struct ares_addrinfo){.nodes = nodes} : NULL);
}

void simulated_ares_process_fd(ares_channel channel, ares_socket_t readable, ares_socket_t writable)
{
    static const int statuses[] = {ARES_SUCCESS, ARES_ENOTFOUND, ARES_ETIMEOUT};
    if (!channel->is_asking || time_now() < channel->due)
        return;
    channel->is_asking = false;
    (channel->on_services != NULL ? answer_with_services : answer_with_addresses)(
        channel, statuses[channel->answer.status]);
}
