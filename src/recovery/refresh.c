#include "recovery/refresh.h"

#include "backend/own_commands.h"
#include "base/decimal.h"
#include "recovery/location.h"
#include "recovery/round.h"
#include "recovery/survey.h"

#define MARK_RETRY_MS 20
#define SHORTEST_DELAY_MS 20
/* Each may take two requests. */
#define FLEET_SURVEY_MS SECOND_MS

/* A migration that has ended since the mark was sent needs a later one. */
static void on_mark_read(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct monitor *monitor = message->context;
    uint64_t cas = reply != NULL && reply->kind == REPLY_VALUE ? cas_in_reply(reply) : 0;
    struct leftover_mark mark = {cas, server_release_of(monitor->server).mark.ring};
    if (cas != 0 && !monitor->round.refused &&
        monitor->round.topology_version == monitor->recovery->cluster->version)
        server_set_mark(monitor->server, mark);
    round_on_done(message, outcome, reply);
}

static void store_mark(struct monitor *monitor)
{
    struct blocks *blocks = &monitor->recovery->loop->blocks;
    char digits[DECIMAL_MAX_DIGITS + 2];
    char *end = decimal_put(digits, server_release_of(monitor->server).mark.ring);
    struct command store = {VERB_SET, .has_value = true, .key = SLICE(LEFTOVER_MARK_KEY),
                            .value_length = (uint32_t)(end - digits)};
    struct slice value = slice_between(digits, slice_put(end, SLICE("\r\n")));
    monitor->round = (struct round){.topology_version = monitor->recovery->cluster->version};
    round_send(monitor, monitor, own_command(blocks, &store, value), round_on_done);
    round_send(monitor, monitor, own_classic(blocks, VERB_GETS, SLICE(LEFTOVER_MARK_KEY), 0, 0),
               on_mark_read);
}

static bool is_stat(struct slice line, struct slice start, uint64_t *value)
{
    return slice_starts_with(line, start) && decimal_parse(slice_after(line, start.length), value);
}

void refresh_take_stat(struct server *server, struct slice line)
{
    uint64_t value;
    if (is_stat(line, SLICE("STAT curr_items "), &value))
        server->items = (int64_t)value;
    else if (is_stat(line, SLICE("STAT bytes "), &value))
        server->bytes = value;
    else if (is_stat(line, SLICE("STAT limit_maxbytes "), &value))
        server->memory_limit = value;
}

static void on_stats(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct monitor *monitor = message->context;
    if (outcome == OUTCOME_PARTIAL) {
        refresh_take_stat(message->server, reply->line);
        return;
    }
    monitor->stats = reply != NULL && reply->kind == REPLY_END ? STATS_WORKED
                     : monitor->stats < STATS_FAILED           ? STATS_FAILED
                                                               : STATS_FAILED_TWICE;
    round_on_done(message, outcome, reply);
}

void refresh_items(struct monitor *monitor)
{
    round_send_if_serving(
        monitor, own_classic(&monitor->recovery->loop->blocks, VERB_STATS, SLICE(""), 0, 0),
        on_stats);
}

static bool inspect_stats(const struct survey *survey, const struct reply *reply)
{
    refresh_take_stat(survey->server, reply->line);
    return false;
}

static bool inspect_mark(const struct survey *survey, const struct reply *reply)
{
    struct leftover_mark mark = {0};
    if (reply != NULL && reply->kind != REPLY_VALUE)
        return false;
    if (reply != NULL) {
        struct slice value = reply_value(reply);
        mark.cas = cas_in_reply(reply);
        decimal_take(&value, &mark.ring);
    }
    server_note_mark(survey->server, mark);
    return false;
}

/* This makes a new connection, whose handshake reads the release and the mark. */
static void check_directly(struct monitor *monitor)
{
    if (monitor->recovery->cluster->has_admin && monitor->stats != STATS_FAILED_TWICE)
        refresh_items(monitor);
    else
        round_send_if_serving(
            monitor, own_classic(&monitor->recovery->loop->blocks, VERB_VERSION, SLICE(""), 0, 0),
            round_on_done);
}

static void on_lost(const struct survey *survey)
{
    struct monitor *monitor = monitor_find(survey->recovery, survey->server->id);
    if (monitor != NULL && monitor->round.outstanding == 0)
        check_directly(monitor);
}

static void survey_mark(const struct survey *of)
{
    survey_start(&(struct survey){of->recovery, of->server, VERB_GETS, LEFTOVER_MARK_KEY,
                                  inspect_mark, .on_lost = on_lost});
}

static bool shows_item(const struct survey *survey, const struct reply *reply)
{
    return own_found_item(reply);
}

/* A fleet's marks change only in a migration, so a large pool need not cost an idle proxy more. */
static bool is_mark_due(struct monitor *monitor)
{
    uint64_t now = clock_milliseconds();
    uint64_t spacing = monitor->recovery->cluster->topology->server_count * FLEET_SURVEY_MS;
    if (outages_have_fleet(&monitor->server->outages) && now - monitor->surveyed_at < spacing)
        return false;
    monitor->surveyed_at = now;
    return true;
}

static void survey_server(struct monitor *monitor)
{
    struct recovery *recovery = monitor->recovery;
    struct server *server = monitor->server;
    bool has_admin = recovery->cluster->has_admin;
    /* Unlike a get, `me` does not count as a miss in the server's statistics. */
    struct survey presence = {recovery,   server,      VERB_META_DEBUG, LEFTOVER_MARK_KEY,
                              shows_item, survey_mark, on_lost};
    if (has_admin || (server_may_have_leftovers(server) && is_mark_due(monitor))) {
        if (server->mark_cas == 0 && server_has(server, FEATURE_META | FEATURE_META_DEBUG))
            survey_start(&presence);
        else
            survey_mark(&presence);
    }
    /* Some servers close the connection on `stats`, so it is tried on the monitor's own first. */
    if (has_admin && monitor->stats == STATS_WORKED)
        survey_start(
            &(struct survey){recovery, server, VERB_STATS, "", inspect_stats, .on_lost = on_lost});
    else if (has_admin && monitor->stats != STATS_FAILED_TWICE)
        refresh_items(monitor);
}

/* All servers are refreshed at the same moments, which differ between proxies. */
static uint64_t delay_to_next_refresh(const struct monitor *monitor)
{
    uint64_t interval = monitor->refresh_interval;
    uint64_t now = clock_coarse_milliseconds() + monitor->recovery->cluster->seed % interval;
    uint64_t delay = interval - now % interval;
    return delay > SHORTEST_DELAY_MS ? delay : interval;
}

void refresh_on_timer(struct timer *timer)
{
    struct monitor *monitor = CONTAINER_OF(timer, struct monitor, refresh);
    const struct cluster *cluster = monitor->recovery->cluster;
    timer_start(timer, delay_to_next_refresh(monitor));
    if (monitor->phase != PHASE_SERVING)
        return;
    location_refresh(monitor);
    if (monitor->phase != PHASE_SERVING)
        return;
    /* The mark must be newer than the last write that was routed by a former layout. */
    if (monitor->server->owes_mark && monitor->round.outstanding == 0 &&
        cluster_is_settled(cluster, cluster->version))
        store_mark(monitor);
    else if (monitor->server->owes_mark)
        timer_start(timer, MARK_RETRY_MS);
    else if (server_is_known(monitor->server) && !cluster->topology->is_changing &&
             monitor->silences == 0)
        survey_server(monitor);
    else
        check_directly(monitor);
}
