/* `mcring plan` reports the keys that two configurations put at different addresses. */
#include <inttypes.h>
#include <stdarg.h>
#include <stdlib.h>

#include "base/json.h"
#include "cli/cli.h"
#include "cli/connect.h"
#include "cli/movement.h"
#include "config/changes.h"
#include "config/settings.h"
#include "config/zones.h"

#define MOVES_SHOWN 20

/* Warnings go into `json` if that is set, and otherwise into lines of text. */
struct report {
    struct json *json;
    const struct key_space *space;
    size_t warnings;
};

static double fraction(uint64_t part, uint64_t whole)
{
    return whole > 0 ? (double)part / (double)whole : 0;
}

static void put_warning(struct json *json, const char *text)
{
    if (json != NULL)
        json_text(json, NULL, text);
    else
        printf("warning: %s\n", text);
}

__attribute__((format(printf, 2, 3))) static void warn(struct report *report, const char *format,
                                                       ...)
{
    struct problem warning;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(warning.text, sizeof warning.text, format, arguments);
    va_end(arguments);
    problem_prefix(&warning, "pool %s", report->space->new->name);
    report->warnings++;
    put_warning(report->json, warning.text);
}

static void warn_of_settings(struct report *report)
{
    const struct pool_config *old = report->space->old, *new = report->space->new;
    ARRAY_EACH (setting, settings, setting_count) {
        const char *before = settings_text(&old->section, setting);
        const char *after = settings_text(&new->section, setting);
        if (!setting->moves_keys || strcmp(before, after) == 0)
            continue;
        /* A new placement brings its own defaults, and comes first in the table. */
        if (report->warnings == 0 || old->scheme == new->scheme)
            warn(report, "changing %s from %.200s to %.200s moves keys needlessly%s", setting->name,
                 before, after,
                 report->space->moved == 0
                     ? ", though none of those counted; give real ones with --keys"
                     : "");
    }
    if (changes_secret(old, new))
        warn(report, "changing the hash secret moves keys needlessly");
    if (changes_positions(old, new))
        warn(report,
             "placement %s numbers servers by their position, so removing, inserting or reordering "
             "any but the last moves keys needlessly; "
             "to replace a server, put the new one in its place",
             schemes[new->scheme].name);
}

static void warn_of_names(struct report *report)
{
    const struct server_list *servers = &report->space->new->servers;
    ARRAY_EACH (after, servers->items, servers->count) {
        const struct server_config *before =
            config_find_server(&report->space->old->servers, &after->address);
        if (before != NULL && strcmp(server_label(before), server_label(after)) != 0)
            warn(report, "renaming %s to %s moves keys needlessly", server_label(before),
                 server_label(after));
    }
}

/* Even the best placement is a little off its fair shares, and a sample is off too. */
static bool is_excessive(const struct key_space *space)
{
    return (double)space->moved > (1.3 * space->least + 0.01) * (double)space->keys + 20;
}

static void warn_of_everything(const struct movement *movement, struct json *json)
{
    ARRAY_EACH (space, movement->spaces, movement->count) {
        const struct key_space *first = movement->spaces;
        while (first->old != space->old || first->new != space->new)
            first++;
        /* Keys that change pools move by request, and one warning for each pool is enough. */
        if (first != space ||
            (strcmp(space->old->name, space->new->name) != 0 && !is_excessive(space)))
            continue;
        struct report report = {json, space};
        warn_of_settings(&report);
        if (space->moved > 0 && !schemes[space->new->scheme].is_positional)
            warn_of_names(&report);
        if (report.warnings == 0 && is_excessive(space))
            warn(&report,
                 "placement %s moves keys needlessly for this change: %.1f%% where %.1f%% would do",
                 schemes[space->new->scheme].name, 100 * fraction(space->moved, space->keys),
                 100 * space->least);
        struct problem advice;
        if (zones_are_unequal(space->new, &advice))
            put_warning(json, advice.text);
    }
}

static struct key_space total_of(const struct movement *movement)
{
    struct key_space total = {0};
    ARRAY_EACH (space, movement->spaces, movement->count) {
        total.keys += space->keys;
        total.moved += space->moved;
        total.copies_made += space->copies_made;
        total.copies_dropped += space->copies_dropped;
        total.least += space->least * (double)space->keys;
    }
    total.least /= total.keys > 0 ? (double)total.keys : 1;
    return total;
}

static void print_figures(const struct key_space *space)
{
    printf("%.2f%% of %" PRIu64 " keys move; the least possible is %.2f%%\n",
           100 * fraction(space->moved, space->keys), space->keys, 100 * space->least);
}

static void print_space(const struct key_space *space, bool has_others)
{
    printf("pool %s", space->old->name);
    if (strcmp(space->old->name, space->new->name) != 0)
        printf(" -> %s", space->new->name);
    if (space->scope != SCOPE_SHARED)
        fputs(" (its listener)", stdout);
    else if (has_others)
        printf(space->prefix.length > 0 ? " (prefix %s)" : " (no prefix)", space->prefix.data);
    fputs(": ", stdout);
    print_figures(space);
    if (space->old->replicas > 1 || space->new->replicas > 1)
        printf("  replicas %" PRIu64 " -> %" PRIu64
               ": for every 100 keys, %.2f copies are made and %.2f dropped\n",
               space->old->replicas, space->new->replicas,
               100 * fraction(space->copies_made, space->keys),
               100 * fraction(space->copies_dropped, space->keys));
    for (size_t index = 0; index < space->move_count && index < MOVES_SHOWN; index++) {
        const struct move *move = &space->moves[index];
        printf("  %7.3f%%  %s -> %s\n", 100 * fraction(move->keys, space->keys), move->from,
               move->to);
    }
    if (space->move_count > MOVES_SHOWN)
        printf("  and %zu smaller moves, which --json lists\n", space->move_count - MOVES_SHOWN);
}

static void print_text(const struct movement *movement, bool keys_are_real)
{
    ARRAY_EACH (space, movement->spaces, movement->count)
        print_space(space, movement->count > 1);
    /* Made-up keys say nothing about how the real ones divide among prefixes. */
    if (movement->count > 1 && keys_are_real) {
        struct key_space total = total_of(movement);
        fputs("in all: ", stdout);
        print_figures(&total);
    }
    warn_of_everything(movement, NULL);
}

static void put_figures(struct json *json, const struct key_space *space)
{
    json_count(json, "keys", space->keys);
    json_number(json, "moved", fraction(space->moved, space->keys));
    json_number(json, "least_possible", space->least);
    json_number(json, "copies_made", fraction(space->copies_made, space->keys));
    json_number(json, "copies_dropped", fraction(space->copies_dropped, space->keys));
}

static void put_space(struct json *json, const struct key_space *space)
{
    json_open(json, NULL, '{');
    json_text(json, "prefix", space->prefix.data);
    json_text(json, "old_pool", space->old->name);
    json_text(json, "new_pool", space->new->name);
    put_figures(json, space);
    json_open(json, "moves", '[');
    ARRAY_EACH (move, space->moves, space->move_count) {
        json_open(json, NULL, '{');
        json_text(json, "from", move->from);
        json_text(json, "to", move->to);
        json_number(json, "fraction", fraction(move->keys, space->keys));
        json_close(json, '}');
    }
    json_close(json, ']');
    json_close(json, '}');
}

static void put_capacity(struct json *json, const struct pool_config *pool,
                         struct capacity capacity, bool is_held)
{
    json_open(json, NULL, '{');
    json_text(json, "pool", pool->name);
    json_count(json, "bytes_needed", (uint64_t)capacity.needed);
    json_count(json, "bytes_that_fit", (uint64_t)capacity.kept);
    json_flag(json, "held", is_held);
    json_close(json, '}');
}

/* It prints lines of text if `json` is NULL. */
static void estimate_capacities(const struct config *old, const struct config *new,
                                struct json *json)
{
    ARRAY_EACH (after, new->pools, new->pool_count) {
        const struct pool_config *before = old->pool_count == 1 && new->pool_count == 1
                                               ? old->pools
                                               : config_find_pool(old, after->name);
        if (before == NULL)
            continue;
        struct capacity capacity = connect_and_estimate(old, before, new, after);
        bool is_short = capacity_falls_short(capacity) && capacity_may_fall_short(before, after);
        bool is_held = is_short && after->fleet != NULL && after->shrink_wait != SHRINK_WAIT_OFF;
        if (json != NULL)
            put_capacity(json, after, capacity, is_held);
        else
            printf("%spool %s: the new servers %s%s\n", is_short ? "warning: " : "", after->name,
                   capacity_describe(capacity).text,
                   is_held ? ", so the fleet will hold the change for its shrink_wait" : "");
    }
}

static void print_json(const struct movement *movement, const struct config *old,
                       const struct config *new, bool connects)
{
    struct json json = {stdout};
    struct key_space total = total_of(movement);
    json_open(&json, NULL, '{');
    put_figures(&json, &total);
    json_open(&json, "prefixes", '[');
    ARRAY_EACH (space, movement->spaces, movement->count)
        put_space(&json, space);
    json_close(&json, ']');
    if (connects) {
        json_open(&json, "capacity", '[');
        estimate_capacities(old, new, &json);
        json_close(&json, ']');
    }
    json_open(&json, "warnings", '[');
    warn_of_everything(movement, &json);
    puts("]}");
}

static bool compare(const struct config *old, const struct config *new, const char *keys_path,
                    bool as_json, bool connects)
{
    /* A change that is only announced moves nothing yet, but it is the one that is asked about. */
    if (new->step == STEP_ANNOUNCED) {
        old = old->step == STEP_ANNOUNCED ? old->other_step : old;
        new = new->other_step;
    }
    struct movement movement;
    movement_init(&movement, old, new);
    if (keys_path == NULL)
        movement_add_samples(&movement);
    bool counted = keys_path == NULL || keys_read_file(keys_path, movement_add, &movement);
    movement_summarise(&movement);
    if (counted && as_json)
        print_json(&movement, old, new, connects);
    else if (counted)
        print_text(&movement, keys_path != NULL);
    if (counted && !as_json && connects)
        estimate_capacities(old, new, NULL);
    movement_free(&movement);
    return counted;
}

int plan_main(int count, char **arguments)
{
    static const struct option options[] = {{"keys", required_argument, NULL, 'k'},
                                            {"json", no_argument, NULL, 'j'},
                                            {"connect", no_argument, NULL, 'n'},
                                            OPTIONS_END};
    const char *keys_path = NULL;
    bool as_json = false, connects = false;
    for (int option; (option = cli_option(count, arguments, options)) != -1;) {
        keys_path = option == 'k' ? optarg : keys_path;
        as_json |= option == 'j';
        connects |= option == 'n';
    }
    if (count - optind != 2)
        return cli_misuse("usage: mcring plan OLD NEW [--keys FILE] [--connect] [--json]");
    struct config *old = (connects ? cli_load_with_access : cli_load)(arguments[optind]);
    struct config *new = (connects ? cli_load_with_access : cli_load)(arguments[optind + 1]);
    bool succeeded = old != NULL && new != NULL &&compare(old, new, keys_path, as_json, connects);
    config_free(old);
    config_free(new);
    return succeeded ? EXIT_SUCCESS : EXIT_FAILURE;
}
