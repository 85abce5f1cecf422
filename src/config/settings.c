#include "config/settings.h"

#include <assert.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/text.h"
#include "config/lists.h"
#include "config/mirrors.h"

#define CHOICE(function, ...)                                 \
    static const char *function(size_t index)                 \
    {                                                         \
        static const char *const words[] = {__VA_ARGS__};     \
        return index < COUNT_OF(words) ? words[index] : NULL; \
    }

CHOICE(switch_words, "off", "on")
CHOICE(thread_words, [THREADS_AUTO] = "auto")
CHOICE(quorum_words, [QUORUM_ALL] = "all")
CHOICE(replica_words, [REPLICAS_ALL] = "all")
CHOICE(off_word, "off")
CHOICE(shrink_words, [SHRINK_WAIT_OFF] = "off", [SHRINK_WAIT_FOREVER] = "forever")
CHOICE(expansion_words, "auto", "on")
CHOICE(overflow_words, [HINT_OVERFLOW_FLUSH] = "flush", [HINT_OVERFLOW_FORGET] = "forget")
CHOICE(format_words, [LOG_FORMAT_TEXT] = "text", [LOG_FORMAT_JSON] = "json")
CHOICE(migration_words, [MIGRATION_MOVE] = "move", [MIGRATION_READ_THROUGH] = "read-through",
       [MIGRATION_OFF] = "off")
CHOICE(failed_read_words, [FAILED_READ_MISS] = "miss", [FAILED_READ_ERROR] = "error")
CHOICE(read_from_words, [READ_FROM_REPLICAS] = "replicas", [READ_FROM_PRIMARY] = "primary")
CHOICE(token_words, [CAS_TOKENS_UNIQUE] = "unique", [CAS_TOKENS_SERVER] = "server")

static const char *scheme_words(size_t index)
{
    return index < SCHEME_COUNT ? schemes[index].name : NULL;
}

static const char *hash_words(size_t index)
{
    return index < HASH_COUNT ? hash_functions[index].name : NULL;
}

#define PROXY(name, field) SECTION_PROXY, name, offsetof(struct proxy_config, field)
#define POOL(name, field) SECTION_POOL, name, offsetof(struct pool_config, field)
#define COUNT(least, most) .range = {QUANTITY_COUNT, least, most}
#define DURATION(least, most) .range = {QUANTITY_DURATION, least, most}
#define SIZE(least, most) .range = {QUANTITY_SIZE, least, most}

/* docs/configuration.md describes each setting, and a test checks that none is missing there. */
const struct setting settings[] = {
    {PROXY("listen", listen), "127.0.0.1:11211", .add = lists_add_listener, .needs_restart = true,
     .yields_to = "listen_tls"},
    {PROXY("listen_tls", listen_tls), NULL, .add = lists_add_listener, .needs_restart = true},
    {PROXY("listen_tls_cert", files.certificate), NULL},
    {PROXY("listen_tls_key", files.key), NULL},
    {PROXY("listen_tls_client_ca", files.authorities), NULL},
    {PROXY("listen_auth_file", files.users), NULL},
    {PROXY("handshake_timeout", handshake_timeout), "10s", DURATION(100, HOUR_MS)},
    {PROXY("admin_listen", admin_listen), NULL, .add = lists_add_address_with_port,
     .needs_restart = true},
    {PROXY("zone", zone_text), NULL},
    {PROXY("threads", threads), "1", COUNT(1, 256), .choice = thread_words, .needs_restart = true},
    {PROXY("watch", watch), "off", .choice = switch_words},
    {PROXY("stop_grace", stop_grace), "5s", DURATION(0, HOUR_MS)},
    {PROXY("log_level", log_level), "info", .choice = log_level_name},
    {PROXY("log_format", log_format), "text", .choice = format_words},
    {PROXY("slow_log_threshold", slow_log_threshold), "100ms", DURATION(0, HOUR_MS),
     .choice = off_word},
    {PROXY("expand_variables", expand_variables), "auto", .choice = expansion_words},
    {PROXY("pacing", pacing), "on", .choice = switch_words},
    {PROXY("flush_all", flush_all), "on", .choice = switch_words},
    {PROXY("server_histograms", server_histograms), "on", .choice = switch_words},
    {PROXY("key_listing", key_listing), "on", .choice = switch_words},
    {PROXY("max_clients", max_clients), "65536", COUNT(1, 10000000)},
    {PROXY("max_value_size", max_value_size), "32MiB", SIZE(KIB, GIB)},
    {PROXY("max_line_length", max_line_length), "8MiB", SIZE(KIB, GIB)},
    {PROXY("max_buffer_memory", max_buffer_memory), "256MiB", SIZE(MIB, 1024 * GIB)},
    {PROXY("max_hints", max_hints), "2000000", COUNT(1, 16000000)},
    {PROXY("hint_overflow", hint_overflow), "flush", .choice = overflow_words},
    {PROXY("hand_back", hand_back), "off", .choice = switch_words},
    {PROXY("migration", migration), "move", .choice = migration_words},
    {PROXY("migration_rate", migration_rate), "3000", COUNT(1, 10000000)},
    {PROXY("migration_window", migration_window), "1h", DURATION(100, 30 * DAY_MS)},
    {PROXY("hot_key_rate", hot_key_rate), "20", COUNT(1, 10000000)},
    {PROXY("hot_cache_size", hot_cache_size), "16MiB", SIZE(KIB, GIB)},

    {POOL("server", servers), NULL, .add = lists_add_server},
    {POOL("discover", discover), NULL, .add = lists_add_name},
    {POOL("discover_srv", discover), NULL, .add = lists_add_service},
    {POOL("discover_cluster", discover), NULL, .add = lists_add_cluster},
    {POOL("discover_grace", discover_grace), "1m", DURATION(0, 30 * DAY_MS)},
    {POOL("fleet", fleet), NULL},
    {POOL("fleet_contact", fleet_contacts), NULL, .add = lists_add_address},
    {POOL("shrink_wait", shrink_wait), "10m", DURATION(SECOND_MS, 30 * DAY_MS),
     .choice = shrink_words},
    {POOL("refresh_interval", refresh_interval), "10s", DURATION(50, DAY_MS)},
    {POOL("prefix", prefixes), NULL, .add = lists_add_prefix},
    {POOL("listen", listen), NULL, .add = lists_add_listener, .needs_restart = true},
    {POOL("mirror", mirrors), NULL, .add = mirrors_add},
    {POOL("placement", scheme), "ketama", .choice = scheme_words, .moves_keys = true},
    {POOL("hash", hash), NULL, .choice = hash_words, .moves_keys = true},
    {POOL("hash_secret_file", hash_secret_file), NULL},
    {POOL("hash_tag", hash_tag), NULL, .moves_keys = true},
    {POOL("hash_stop", hash_stop), NULL, .moves_keys = true, .takes_comment_marks = true},
    {POOL("hash_salt", hash_salt), NULL, .moves_keys = true},
    {POOL("hash_skip_prefix", hash_skip_prefixes), NULL, .add = lists_add_prefix,
     .moves_keys = true},
    {POOL("vnodes", vnodes), NULL, COUNT(1, 100000), .moves_keys = true},
    {POOL("timeout", timeout), "500ms", DURATION(1, HOUR_MS)},
    {POOL("failure_limit", failure_limit), "1", COUNT(1, 100)},
    {POOL("failover", failover), "on", .choice = switch_words},
    {POOL("failover_ttl", failover_ttl), "5m", DURATION(SECOND_MS, 30 * DAY_MS)},
    {POOL("probe_interval", probe_interval), "250ms", DURATION(10, HOUR_MS)},
    {POOL("failed_read", failed_read), "miss", .choice = failed_read_words},
    {POOL("cas_tokens", cas_tokens), "unique", .choice = token_words},
    {POOL("replicas", replicas), "1", COUNT(1, MOST_REPLICAS), .choice = replica_words},
    {POOL("write_quorum", write_quorum), "all", COUNT(1, MOST_REPLICAS), .choice = quorum_words},
    {POOL("read_from", read_from), "replicas", .choice = read_from_words},
    {POOL("refill", refill), "on", .choice = switch_words},
    {POOL("refill_window", refill_window), "10m", DURATION(0, 30 * DAY_MS)},
    {POOL("hot_cache_ttl", hot_cache_ttl), "off", DURATION(0, HOUR_MS), .choice = off_word},
    {POOL("hot_spread", hot_spread), "off", .choice = switch_words},
    {POOL("miss_wait", miss_wait), "off", DURATION(0, 30 * SECOND_MS), .choice = off_word},
    {POOL("tls", tls), "off", .choice = switch_words, .secures = true},
    {POOL("tls_verify", tls_verify), "on", .choice = switch_words, .secures = true},
    {POOL("tls_ca", files.authorities), NULL, .secures = true},
    {POOL("tls_name", tls_name), NULL, .secures = true},
    {POOL("tls_cert", files.certificate), NULL, .secures = true},
    {POOL("tls_key", files.key), NULL, .secures = true},
    {POOL("auth_file", files.users), NULL, .secures = true},
};

const size_t setting_count = COUNT_OF(settings);
static_assert(COUNT_OF(settings) <= SETTING_LIMIT, "raise SETTING_LIMIT");

static const char *const section_headers[] = {"[proxy]", "[pool NAME]"};

/* A name may be that of a setting in each kind of section. The one of `kind` is preferred. */
static const struct setting *find_setting_of(enum section_kind kind, struct slice name)
{
    const struct setting *found = NULL;
    ARRAY_EACH (setting, settings, setting_count) {
        if (text_is(name, setting->name) && (found == NULL || setting->section == kind))
            found = setting;
    }
    return found;
}

static const struct setting *find_setting(struct slice name)
{
    return find_setting_of(SECTION_PROXY, name);
}

static bool refuse_name(struct slice name, struct problem *problem)
{
    struct suggestion suggestion = {.typo = name};
    ARRAY_EACH (setting, settings, setting_count)
        suggestion_offer(&suggestion, setting->name);
    if (suggestion.word == NULL)
        return problem_set(problem, "unknown setting \"%s\"", log_escape(name).text);
    return problem_set(problem, "unknown setting \"%s\"; did you mean \"%s\"?",
                       log_escape(name).text, suggestion.word);
}

static struct slice plain_switch(struct slice word)
{
    if (text_is(word, "true") || text_is(word, "yes") || text_is(word, "1"))
        return SLICE("on");
    if (text_is(word, "false") || text_is(word, "no") || text_is(word, "0"))
        return SLICE("off");
    return word;
}

static bool find_choice(const struct setting *setting, struct slice word, uint64_t *value)
{
    if (setting->choice == switch_words)
        word = plain_switch(word);
    for (*value = 0; setting->choice != NULL && setting->choice(*value) != NULL; ++*value) {
        if (text_is(word, setting->choice(*value)))
            return true;
    }
    return false;
}

static bool refuse_choice(const struct setting *setting, struct slice word, struct problem *problem)
{
    char choices[400] = "";
    struct suggestion suggestion = {.typo = word};
    for (size_t index = 0; setting->choice(index) != NULL; index++) {
        size_t length = strlen(choices);
        snprintf(choices + length, sizeof choices - length, "%s%s", index > 0 ? ", " : "",
                 setting->choice(index));
        suggestion_offer(&suggestion, setting->choice(index));
    }
    if (suggestion.word == NULL)
        return problem_set(problem, "\"%s\" is not one of: %s", log_escape(word).text, choices);
    return problem_set(problem, "\"%s\" is not one of: %s; did you mean \"%s\"?",
                       log_escape(word).text, choices, suggestion.word);
}

static bool set_scalar(const struct setting *setting, uint64_t *field, char **canonical,
                       struct slice value, struct problem *problem)
{
    value = text_trim(value);
    if (find_choice(setting, value, field)) {
        *canonical = memory_string(slice_of(setting->choice(*field)));
        return true;
    }
    if (setting->range.most == 0)
        return refuse_choice(setting, value, problem);
    if (!quantity_parse(value, &setting->range, field, problem))
        return false;
    *canonical = memory_string(slice_of(quantity_format(setting->range.kind, *field).text));
    return true;
}

static bool add_items(const struct setting *setting, void *field, char **canonical,
                      struct slice items, struct problem *problem)
{
    while (items.length > 0) {
        struct slice item = text_split(&items, ",");
        if (!text_unquote(&item, problem))
            return false;
        if (item.length == 0)
            return problem_set(problem, "the list has an empty item");
        if (!setting->add(field, item, problem))
            return false;
        text_append_item(canonical, item);
    }
    return true;
}

static bool set_value(struct section *section, const struct setting *setting, struct slice value,
                      struct problem *problem)
{
    void *field = (char *)section + setting->offset;
    char **canonical = &section->setting_texts[setting - settings];
    if (!text_is_utf8(value))
        return problem_set(problem, "the value is not valid UTF-8; save the file as UTF-8");
    if (text_has_comment_mark(value) && !setting->takes_comment_marks)
        return problem_set(
            problem, "put a space before ; or # to start a comment, or quote the text to keep it");
    /* A prefix may contain a comma, so its quotes stay on until the list is split. */
    if (setting->add != lists_add_prefix && !text_unquote(&value, problem))
        return false;
    if (value.length == 0)
        return problem_set(problem, "the value is missing");
    if (setting->add != NULL)
        return add_items(setting, field, canonical, value, problem);
    if (setting->choice != NULL || setting->range.most != 0)
        return set_scalar(setting, field, canonical, value, problem);
    *(char **)field = *canonical = memory_string(value);
    return true;
}

bool settings_apply(struct section *section, enum section_kind kind, struct slice name,
                    struct slice value, struct problem *problem)
{
    const struct setting *setting = find_setting_of(kind, name);
    if (setting == NULL)
        return refuse_name(name, problem);
    if (section == NULL || setting->section != kind)
        return problem_set(problem, "%s belongs in a %s section", setting->name,
                           section_headers[setting->section]);
    unsigned *first_line = &section->setting_lines[setting - settings];
    if (*first_line != 0 && setting->add == NULL)
        return problem_set(problem, "%s is already set on line %u", setting->name, *first_line);
    if (*first_line == 0)
        *first_line = problem->line;
    return set_value(section, setting, value, problem) ||
           problem_prefix(problem, "%s", setting->name);
}

bool settings_set_literal(struct section *section, const struct setting *setting,
                          struct slice value, struct problem *problem)
{
    void *field = (char *)section + setting->offset;
    char **canonical = &section->setting_texts[setting - settings];
    section->setting_lines[setting - settings] = 1;
    if (setting->add != NULL) {
        text_append_item(canonical, value);
        return setting->add(field, value, problem);
    }
    if (*canonical != NULL)
        return problem_set(problem, "%s is set twice", setting->name);
    if (setting->choice != NULL || setting->range.most != 0)
        return set_scalar(setting, field, canonical, value, problem);
    *(char **)field = *canonical = memory_string(value);
    return true;
}

void settings_default(struct section *section, const char *name, const char *text)
{
    const struct setting *setting = find_setting(slice_of(name));
    struct problem problem = {.line = 0};
    if (section->setting_texts[setting - settings] == NULL &&
        !set_value(section, setting, slice_of(text), &problem))
        abort();
}

void settings_forget(struct section *section, const char *name)
{
    char **text = &section->setting_texts[find_setting(slice_of(name)) - settings];
    free(*text);
    *text = NULL;
}

void settings_apply_defaults(struct section *section, enum section_kind kind)
{
    ARRAY_EACH (setting, settings, setting_count) {
        const char *rival = setting->yields_to;
        if (setting->section == kind && setting->default_text != NULL &&
            (rival == NULL || settings_line(section, rival) == 0))
            settings_default(section, setting->name, setting->default_text);
    }
}

const char *settings_text(const struct section *section, const struct setting *setting)
{
    const char *text = section->setting_texts[setting - settings];
    return text != NULL ? text : "(none)";
}

enum section_kind settings_section_of(const char *name)
{
    return find_setting(slice_of(name))->section;
}

unsigned settings_line(const struct section *section, const char *name)
{
    return section->setting_lines[find_setting_of(SECTION_PROXY, slice_of(name)) - settings] |
           section->setting_lines[find_setting_of(SECTION_POOL, slice_of(name)) - settings];
}

bool settings_is_set(const struct section *section, const char *name, struct problem *problem)
{
    unsigned found = settings_line(section, name);
    problem->line = found != 0 ? found : problem->line;
    return found != 0;
}
