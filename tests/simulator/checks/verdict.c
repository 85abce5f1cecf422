#include "simulator/checks/verdict.h"

#include <stdarg.h>
#include <stdio.h>

#include "simulator/kernel/transcript.h"
#include "simulator/world/proxies.h"
#include "simulator/world/servers.h"

#define FAULTS_SHOWN 10
#define EVENTS_SHOWN 12

static struct verdict *verdict;
static struct {
    uint64_t at;
    char text[160];
} faults[FAULTS_SHOWN];
static size_t fault_count;
static uint64_t account_begins_at = NEVER;

void verdict_open(struct verdict *result)
{
    verdict = result;
}

void verdict_close(void)
{
    verdict->is_finished = true;
    verdict->simulated_time = time_now();
}

void verdict_count_operation(void)
{
    verdict->operations++;
}

const char *check_name(enum check check)
{
    static const char *const names[] = {"fresh",   "own-write", "once", "harm",   "progress",
                                        "bounded", "mirror",    "herd", "script", "crash"};
    return names[check];
}

void verdict_note_fault(const char *format, ...)
{
    size_t index = fault_count++ % FAULTS_SHOWN;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(faults[index].text, sizeof faults[index].text, format, arguments);
    va_end(arguments);
    faults[index].at = time_now();
    transcript_print("* %s", faults[index].text);
}

void verdict_look_back_to(uint64_t time)
{
    account_begins_at = time;
}

static void print_history(struct key *key, uint64_t since)
{
    size_t first = key->event_count - MIN(key->event_count, EVENTS_SHOWN);
    while (first > 0 && key->events[first - 1].at >= since)
        first--;
    for (size_t index = first; index < MIN(key->event_count, first + EVENTS_SHOWN); index++) {
        const struct item_event *event = &key->events[index];
        transcript_print("!   %.4f: %s on %s: %s%s%s", in_seconds(event->at), key->name,
                         server_name(event->server), event->text,
                         event->proxy != NO_PROXY ? ", by " : "",
                         event->proxy != NO_PROXY ? proxy_name(event->proxy) : "");
    }
    SET_EACH (server, key_servers(key))
        transcript_print("!   %s is a server of %s, and %s it", server_name(server), key->name,
                         server_has_item(server, slice_of(key->name)) ? "has" : "lacks");
}

void verdict_fail(enum check check, struct key *key, const char *format, ...)
{
    uint64_t since = account_begins_at;
    account_begins_at = NEVER;
    if (verdict->failed >> check & 1)
        return;
    verdict->failed |= 1U << check;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(verdict->summaries[check], sizeof verdict->summaries[check], format, arguments);
    va_end(arguments);
    transcript_print("! %s: %s", check_name(check), verdict->summaries[check]);
    for (size_t index = fault_count - MIN(fault_count, FAULTS_SHOWN); index < fault_count; index++)
        transcript_print("!   %.4f: %s", in_seconds(faults[index % FAULTS_SHOWN].at),
                         faults[index % FAULTS_SHOWN].text);
    if (key != NULL)
        print_history(key, since);
}

struct description verdict_describe(const struct operation *operation)
{
    struct description description;
    char end[24] = "";
    if (operation->end != NEVER)
        snprintf(end, sizeof end, " to %.4f", in_seconds(operation->end));
    snprintf(description.text, sizeof description.text, "%s %s (#%zu via %s, %.4f%s)",
             operation_verb(operation->kind), operation->key != NULL ? operation->key->name : "*",
             operation->id, proxy_name(operation->proxy), in_seconds(operation->start), end);
    return description;
}
