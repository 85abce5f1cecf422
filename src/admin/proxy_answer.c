#include "admin/proxy_answer.h"

#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include "admin/progress.h"
#include "base/decimal.h"
#include "base/printable.h"
#include "base/version.h"
#include "fleet/votes.h"
#include "steering/steering.h"

#define LARGEST_FIGURE 1e12
#define LONGEST_LINE (sizeof(struct hot_key_text) + 32)

#define TEXT(name) \
#name, offsetof(struct proxy_answer, name), sizeof((struct proxy_answer *)0)->name
#define FIGURE(name, most) #name, offsetof(struct proxy_answer, name), 0, most

static const struct field {
    const char *word;
    size_t offset;
    size_t text_size; /* It is 0 for a figure. */
    double most;
} fields[] = {
    {TEXT(host)},
    {TEXT(version)},
    {TEXT(commit)},
    {TEXT(zone)},
    {TEXT(verdict)},
    {TEXT(hold)},
    {TEXT(waits_for)},
    {FIGURE(pid, UINT32_MAX)},
    {FIGURE(uptime, LARGEST_FIGURE)},
    {FIGURE(rate, LARGEST_FIGURE)},
    {FIGURE(hit_rate, 1)},
    {FIGURE(p99, LARGEST_FIGURE)},
    {FIGURE(fraction_done, 1)},
    {FIGURE(seconds_left, LARGEST_FIGURE)},
    {FIGURE(objects, 1)},
};

/* Writing */

#define SET_TEXT(field, text) printable_copy(field, sizeof(field), slice_of(text))

static struct proxy_answer describe(const struct admin *admin, const struct fleet *fleet)
{
    struct traffic recent = history_over(&admin->history, HISTORY_PERIODS_OF_AN_ANSWER).traffic;
    struct migration_progress progress = progress_of_migration(admin);
    const char *zone = zone_name(&cluster_config(admin->cluster)->proxy.zone);
    struct proxy_answer answer = {
        .pid = getpid(),
        .uptime = (double)(clock_milliseconds() - admin->cluster->started) / SECOND_MS,
        .rate = history_now(&admin->history).requests,
        .hit_rate = recent.hit_rate,
        .p99 = recent.p99,
        .fraction_done = progress.fraction_done,
        .seconds_left = progress.seconds_left,
        .objects = votes_hold_up(fleet),
    };
    SET_TEXT(answer.host, admin->fleets->host);
    SET_TEXT(answer.version, MCRING_VERSION);
    SET_TEXT(answer.commit, version_commit);
    SET_TEXT(answer.zone, zone != NULL ? zone : "");
    SET_TEXT(answer.verdict, verdict_reach(admin).line);
    SET_TEXT(answer.hold, shrinking_describe(&fleet->steering->shrinking, fleet).text);
    SET_TEXT(answer.waits_for, progress.waits_for != NULL ? progress.waits_for : "");
    return answer;
}

static bool has_room(FILE *out, size_t limit)
{
    return (size_t)ftell(out) + LONGEST_LINE < limit;
}

/* An idle proxy may not have marked it down. One that answers and awaits a repair does not count.
 */
static bool is_unreachable(const struct contact *contact)
{
    return (contact->server->state == SERVER_DOWN && contact->monitor->phase <= PHASE_PROBING) ||
           monitor_is_silent(contact->monitor) ||
           (contact->server->state == SERVER_UP && contact->has_failed &&
            contact_is_member(contact));
}

void proxy_answer_write(FILE *out, const struct fleet *fleet, void *admin)
{
    struct cluster *cluster = ((struct admin *)admin)->cluster;
    struct proxy_answer answer = describe(admin, fleet);
    ARRAY_EACH (field, fields, COUNT_OF(fields)) {
        const void *value = (const char *)&answer + field->offset;
        if (field->text_size > 0 && *(const char *)value != '\0')
            fprintf(out, "%s %s\n", field->word, (const char *)value);
        else if (field->text_size == 0 && *(const double *)value >= 0)
            fprintf(out, "%s %.10g\n", field->word, *(const double *)value);
    }
    CONTACTS_EACH (contact, fleet) {
        if (!contact->is_outside && is_unreachable(contact) &&
            has_room(out, ROLL_CALL_LARGEST_ANSWER))
            fprintf(out, "unreachable %" PRIu64 "\n", contact->server->shared_id);
    }
    struct hot_list list;
    hot_keys_merge(&list, cluster->hot_reports, cluster->worker_count);
    ARRAY_EACH (key, list.keys, list.count) {
        if (has_room(out, ROLL_CALL_LARGEST_ANSWER))
            fprintf(out, "hot %.4g %s\n", key->rate, hot_key_display(hot_key_bytes(key)).text);
    }
}

/* Reading */

static double read_figure(struct slice text, double most)
{
    char digits[32], *end;
    printable_copy(digits, sizeof digits, text);
    double figure = strtod(digits, &end);
    return end > digits && *end == '\0' && figure >= 0 && figure <= most ? figure + 0.0 : -1;
}

static void read_line(struct proxy_answer *answer, struct slice line,
                      const struct answer_lists *lists)
{
    struct slice word = token_next(&line);
    uint64_t server;
    line = token_skip_spaces(line);
    ARRAY_EACH (field, fields, COUNT_OF(fields)) {
        void *value = (char *)answer + field->offset;
        if (!slice_equal(word, slice_of(field->word)))
            continue;
        if (field->text_size > 0)
            printable_copy(value, field->text_size, line);
        else
            *(double *)value = read_figure(line, field->most);
    }
    if (slice_equal(word, SLICE("unreachable")) && decimal_parse(line, &server))
        lists->take_unreachable(lists->context, server);
    if (slice_equal(word, SLICE("hot"))) {
        struct hot_key_text key;
        double rate = read_figure(token_next(&line), LARGEST_FIGURE);
        printable_copy(key.text, sizeof key.text, token_next(&line));
        if (rate > 0 && key.text[0] != '\0')
            lists->take_hot_key(lists->context, key.text, rate);
    }
}

struct proxy_answer proxy_answer_read(struct slice text, const struct answer_lists *lists)
{
    struct proxy_answer answer = {.health = HEALTH_DEGRADED};
    ARRAY_EACH (field, fields, COUNT_OF(fields)) {
        if (field->text_size == 0)
            *(double *)((char *)&answer + field->offset) = -1;
    }
    for (const char *end; text.length > 0 && (end = memchr(text.data, '\n', text.length)) != NULL;
         text = slice_between(end + 1, slice_end(text)))
        read_line(&answer, slice_between(text.data, end), lists);
    if (answer.verdict[0] == '\0')
        SET_TEXT(answer.verdict, "degraded: its answer has no verdict");
    for (enum health health = HEALTH_HEALTHY; health <= HEALTH_FAILING; health++) {
        if (slice_starts_with(slice_of(answer.verdict), slice_of(health_name(health))))
            answer.health = health;
    }
    answer.holds_up = answer.objects > 0;
    return answer;
}
