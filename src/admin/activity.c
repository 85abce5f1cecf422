#include "admin/activity.h"

#include <stdlib.h>

#include "admin/progress.h"
#include "base/log.h"

static void put_traffic(struct json *json, const char *name, struct traffic traffic)
{
    json_open(json, name, '{');
    json_figure(json, "requests", traffic.requests);
    json_figure(json, "hit_rate", traffic.hit_rate);
    json_figure(json, "p99_seconds", traffic.p99);
    json_close(json, '}');
}

static void put_history(struct json *json, const struct history *history)
{
    struct period charted = history_over(history, HISTORY_LENGTH);
    put_traffic(json, "traffic", history_now(history));
    put_traffic(json, "history_traffic", charted.traffic);
    json_figure(json, "history_seconds", charted.seconds);
    json_figure(json, "history_period_seconds", HISTORY_PERIOD_MS / 1e3);
    json_open(json, "history", '[');
    for (size_t age = MIN(history->count, HISTORY_LENGTH); age > 0; age--)
        put_traffic(json, NULL, history->points[(history->count - age) % HISTORY_LENGTH]);
    json_close(json, ']');
}

static void put_migration(struct json *json, struct migration_progress progress)
{
    if (!progress.is_active) {
        json_text(json, "migration", NULL);
        return;
    }
    json_open(json, "migration", '{');
    json_figure(json, "seconds", progress.seconds);
    json_count(json, "servers", progress.servers);
    json_count(json, "servers_done", progress.servers_done);
    json_figure(json, "keys_left", progress.keys_left);
    json_figure(json, "fraction_done", progress.fraction_done);
    json_figure(json, "seconds_left", progress.seconds_left);
    json_text(json, "waits_for", progress.waits_for);
    json_flag(json, "paused", progress.is_paused);
    json_flag(json, "finishing", progress.is_finishing);
    json_flag(json, "waits_for_window", progress.waits_for_window);
    json_close(json, '}');
}

static void put_slow_log(struct json *json, struct slow_log *log)
{
    size_t count;
    struct slow_entry *entries = slow_log_read(log, &count);
    json_open(json, "slow_log", '[');
    ARRAY_EACH (entry, entries, count) {
        json_open(json, NULL, '{');
        json_count(json, "time", (uint64_t)entry->time);
        json_text(json, "command", entry->command);
        json_text(json, "key", entry->key.text);
        json_text(json, "client", entry->client);
        json_text_if_any(json, "server", entry->server);
        json_figure(json, "seconds", entry->duration / 1e6);
        json_figure(json, "server_seconds", (entry->duration - entry->waited) / 1e6);
        json_figure(json, "waiting_seconds", entry->waited / 1e6);
        json_text_if_any(json, "waiting_for", entry->waited_for);
        json_close(json, '}');
    }
    json_close(json, ']');
    free(entries);
}

static void put_events(struct json *json)
{
    struct log_event events[LOG_MOST_EVENTS];
    size_t count = log_recent_events(events);
    json_open(json, "events", '[');
    ARRAY_EACH (event, events, count) {
        json_open(json, NULL, '{');
        json_count(json, "time", (uint64_t)event->time);
        json_text(json, "level", log_level_name(event->level));
        json_text(json, "message", event->text);
        json_count(json, "repeats", event->repeats);
        json_close(json, '}');
    }
    json_close(json, ']');
}

void activity_write(struct json *json, const struct admin *admin)
{
    put_history(json, &admin->history);
    put_migration(json, progress_of_migration(admin));
    json_figure(json, "seconds_since_migration",
                admin->migration->ended != 0
                    ? (double)(clock_milliseconds() - admin->migration->ended) / SECOND_MS
                    : -1);
    put_slow_log(json, &admin->cluster->slow_log);
    put_events(json);
}
