#include "simulator/world/servers.h"

#include <stdio.h>
#include <stdlib.h>

#include "protocol/release.h"
#include "protocol/token.h"
#include "simulator/checks/observer.h"
#include "simulator/faults/message_faults.h"
#include "simulator/kernel/names.h"
#include "simulator/kernel/network.h"
#include "simulator/kernel/transcript.h"
#include "simulator/scenarios/traps.h"
#include "simulator/world/directory.h"
#include "simulator/world/proxies.h"

#define FIRST_ADDRESS 0x0a000100 /* So s3 is at 10.0.1.3, until it moves. */
#define LONGEST_THAW (3 * MILLISECOND)
#define SMALL_PAGE_SIZE ((size_t)32 << 10)
#define SMALL_PAGES 4
#define REAL_PAGE_SIZE ((size_t)1 << 20)
#define REAL_PAGES 64

struct host {
    size_t index;
    char name[8];
    char host_name[24];
    struct listening listening;
    struct memcached_options options;
    struct memcached *process;
    struct chance chance;
    struct list sessions;
    unsigned freezes;
    const struct session *running; /* The one whose command is being run. */
};

struct session {
    struct list node;
    struct host *host;
    size_t proxy;
    struct socket *socket;
    struct memcached_session state;
    struct alarm resumption;
    struct hindrance hindrance; /* That of the first command in the input. */
    bool is_delayed;            /* That command counts as still being on its way. */
    bool is_overtaken;          /* It has come only after its sender had given up the connection. */
};

static struct host hosts[MOST_SERVERS];
static uint32_t addresses_given;

/* Running commands */

static void end_session(struct session *session, enum close_kind kind)
{
    alarm_cancel(&session->resumption);
    list_remove(&session->node);
    socket_close(session->socket, kind);
    free(session);
}

static bool is_awaited(const struct session *session)
{
    const struct socket *sender = session->socket->peer;
    return !sender->is_closed && !sender->is_shut && sender->error == 0;
}

static size_t run_command(struct session *session, struct slice input, struct bytes *output)
{
    struct host *host = session->host;
    if (slice_starts_with(input, SLICE("config get cluster\r\n"))) {
        directory_write_nodes(output);
        return sizeof "config get cluster\r\n" - 1;
    }
    host->running = session;
    size_t used = memcached_run(server_process(host->index), &session->state, input, output);
    host->running = NULL;
    return used;
}

/* Returns whether another command may follow. */
static bool take_command(struct session *session, struct bytes *output)
{
    struct slice input = bytes_contents(&session->socket->input);
    const char *line_end = memchr(input.data, '\r', input.length);
    if (line_end == NULL)
        return false;
    struct slice line = slice_between(input.data, line_end);
    size_t server = session->host->index, before = bytes_length(output);
    session->is_overtaken |= session->is_delayed && !is_awaited(session);
    if (!session->is_delayed && server < plan.servers)
        session->hindrance =
            (plan.is_scripted ? traps_meet : message_faults_meet)(server, session->proxy, line);
    session->is_delayed = !session->is_delayed && session->hindrance.command_delay > 0;
    if (session->is_delayed) {
        alarm_set(&session->resumption, time_now() + session->hindrance.command_delay);
        return false;
    }
    if (server < plan.servers)
        message_faults_strike(server, &session->hindrance, line);
    struct slice command = {input.data, run_command(session, input, output)};
    if (command.length == 0)
        return false;
    struct slice reply = slice_after(bytes_contents(output), before);
    transcript_trace(proxy_name(session->proxy), session->host->name, command, reply);
    if (server < plan.servers)
        observer_note_exchange(server, session->proxy, line, command.length, reply);
    socket_consume(session->socket, command.length);
    if (session->hindrance.reply_delay > 0) {
        socket_send(session->socket, (struct slice){bytes_contents(output).data, before}, 0);
        socket_send(session->socket, reply, session->hindrance.reply_delay);
        bytes_consume(output, bytes_length(output));
    }
    return !session->state.has_ended;
}

static void serve(struct session *session)
{
    static struct bytes output;
    struct socket *socket = session->socket;
    /* Only a network that is very late delivers what its sender has long given up. */
    if (session->is_delayed &&
        (socket->error != 0 || (!plan_has(TOGGLE(BACKOFF)) && !is_awaited(session)))) {
        end_session(session, CLOSE_WITH_RESET);
        return;
    }
    if (session->host->freezes > 0 || deadline_is_set(&session->resumption.deadline))
        return;
    while (take_command(session, &output))
        continue;
    socket_send(socket, bytes_contents(&output), 0);
    bytes_consume(&output, bytes_length(&output));
    if (!session->is_delayed &&
        (socket->has_ended || socket->error != 0 || session->state.has_ended))
        end_session(session, CLOSE_IN_ORDER);
}

static void on_change(struct socket *socket)
{
    serve(socket->owner);
}

static void on_resumption(struct alarm *alarm)
{
    serve(CONTAINER_OF(alarm, struct session, resumption));
}

static void on_accepted(struct listening *listening, struct socket *socket)
{
    struct host *host = CONTAINER_OF(listening, struct host, listening);
    struct session *session = allocate(1, sizeof *session);
    *session = (struct session){
        {0}, host, proxy_on_host(socket->peer->host), socket, .resumption.ring = on_resumption};
    list_append(&host->sessions, &session->node);
    socket->owner = session;
    socket->changed = on_change;
}

/* What the checks are told */

static void on_ran(void *context, const struct memcached_command *command)
{
    const struct host *host = context;
    observer_note_command(host->index, host->running->proxy, command,
                          is_awaited(host->running) ? host->running->socket->input_due : 0);
    if (host->running->is_overtaken)
        observer_note_overtaken(command, host->running->socket->peer->error != 0);
}

static void on_removed(void *context, struct slice key, enum removal removal)
{
    const struct host *host = context;
    observer_note_removal(host->index, host->running != NULL ? host->running->proxy : NO_PROXY, key,
                          removal);
}

/* It depends on when the LRU thread gets to the item, so a second flush at once does not help. */
static bool survives_flush(void *context, struct slice key)
{
    struct chance chance = chance_named(key);
    chance.state += time_now() / (SECOND / 4);
    return chance_one_in(&chance, 2);
}

/* Starting and stopping */

static uint64_t choose_release(struct host *host)
{
    if (plan.release != 0)
        return plan.release;
    if (plan_has(TOGGLE(MIXED_RELEASES)))
        return CHANCE_OF(&host->chance, uint64_t, RELEASE_NUMBER(1, 5, 16),
                         RELEASE_NUMBER(1, 5, 22), RELEASE_NUMBER(1, 6, 9),
                         RELEASE_NUMBER(1, 6, 12), RELEASE_NUMBER(1, 6, 18),
                         RELEASE_NUMBER(1, 6, 45));
    return plan_has(TOGGLE(NEWEST_RELEASE)) ? RELEASE_NUMBER(1, 6, 45) : RELEASE_NUMBER(1, 6, 18);
}

void server_start(size_t server)
{
    struct host *host = &hosts[server];
    host->options.release = choose_release(host);
    host->options.has_idle_lru_thread = true;
    struct memcached_observer observer = {on_ran, on_removed, survives_flush, host};
    host->process = memcached_create(
        &host->options, server < plan.servers ? &observer : &(struct memcached_observer){0},
        FIRST_UNIX_TIME + (int64_t)(time_now() / SECOND));
    network_listen(&host->listening);
}

static struct memcached_options choose_options(struct host *host)
{
    if (host->index >= plan.servers)
        return (struct memcached_options){.page_size = REAL_PAGE_SIZE, .pages = REAL_PAGES};
    bool is_small = plan_has(TOGGLE(FULL_SERVERS));
    bool hides_keys = plan_has(TOGGLE(NO_DUMPS)) && !chance_one_in(&host->chance, 4);
    bool is_managed = hides_keys && chance_one_in(&host->chance, 2);
    return (struct memcached_options){
        .page_size = is_small ? SMALL_PAGE_SIZE : REAL_PAGE_SIZE,
        .pages = is_small ? SMALL_PAGES : REAL_PAGES,
        .refuses_flush = plan_has(TOGGLE(NO_FLUSH)),
        .refuses_eviction = plan_has(TOGGLE(NO_EVICTIONS)),
        .refuses_dumps = hides_keys && !is_managed,
        .is_managed = is_managed,
        .has_extstore = plan_has(TOGGLE(EXTSTORE)),
    };
}

void servers_init(void)
{
    for (size_t index = 0; index < plan.servers + plan.mirror_servers; index++) {
        struct host *host = &hosts[index];
        *host = (struct host){index, .listening = {.host = index, .accepted = on_accepted}};
        snprintf(host->name, sizeof host->name, "s%u", (uint8_t)index);
        snprintf(host->host_name, sizeof host->host_name, "s%u." DIRECTORY_NAME, (uint8_t)index);
        host->chance = *CHANCE(host->name);
        host->options = choose_options(host);
        list_init(&host->sessions);
        server_move(index);
        server_start(index);
    }
}

/* Each server's clock ticks at a moment of its own. */
struct memcached *server_process(size_t server)
{
    struct memcached *process = hosts[server].process;
    uint64_t phase = server * 377 * MILLISECOND % SECOND;
    if (process != NULL)
        memcached_set_time(process, FIRST_UNIX_TIME + (int64_t)((time_now() + phase) / SECOND));
    return process;
}

void server_kill(size_t server, bool loses_host)
{
    struct host *host = &hosts[server];
    if (server < plan.servers)
        observer_note_death(server);
    LIST_EACH (node, &host->sessions)
        end_session(CONTAINER_OF(node, struct session, node),
                    loses_host ? CLOSE_SILENTLY : CLOSE_IN_ORDER);
    network_stop_listening(&host->listening);
    memcached_destroy(host->process);
    host->process = NULL;
}

void server_freeze(size_t server)
{
    hosts[server].freezes++;
}

void server_thaw(size_t server)
{
    struct host *host = &hosts[server];
    host->freezes--;
    LIST_EACH (node, &host->sessions) {
        struct alarm *resumption = &CONTAINER_OF(node, struct session, node)->resumption;
        if (!deadline_is_set(&resumption->deadline))
            alarm_set(resumption, time_now() + chance_below(&host->chance, LONGEST_THAW));
    }
}

void server_reset_connections(size_t server, size_t proxy)
{
    LIST_EACH (node, &hosts[server].sessions) {
        struct session *session = CONTAINER_OF(node, struct session, node);
        if (session->proxy == proxy)
            end_session(session, CLOSE_WITH_RESET);
    }
}

/* Facts */

void server_move(size_t server)
{
    hosts[server].listening.address = FIRST_ADDRESS + addresses_given++;
    network_set_address(server, server_address(server));
}

uint32_t server_address(size_t server)
{
    return hosts[server].listening.address;
}

bool server_lists_keys(size_t server)
{
    return !hosts[server].options.refuses_dumps && !hosts[server].options.is_managed;
}

bool server_shows_lifetimes(size_t server)
{
    return hosts[server].options.release >= RELEASE_NUMBER(1, 6, 0);
}

bool server_has_item(size_t server, struct slice key)
{
    return hosts[server].process != NULL && memcached_peek(server_process(server), key, NULL);
}

const char *server_name(size_t server)
{
    return hosts[server].name;
}

const char *server_host_name(size_t server)
{
    return hosts[server].host_name;
}

struct server_text server_address_text(size_t server)
{
    struct server_text result;
    uint32_t address = server_address(server);
    snprintf(result.text, sizeof result.text, "10.0.%u.%u", address >> 8 & 255, address & 255);
    return result;
}

struct server_text server_listed_as(size_t server)
{
    struct server_text result;
    bool is_address = plan.source == SOURCE_ADDRESSES || plan.source == SOURCE_DISCOVER;
    snprintf(result.text, sizeof result.text, "%.32s:%d",
             is_address ? server_address_text(server).text : server_host_name(server),
             MEMCACHED_PORT);
    return result;
}
