#include "base/log.h"

#include <pthread.h>
#include <stdarg.h>
#include <stdatomic.h>

#include "base/clock.h"
#include "base/json.h"

#define LIMIT_WINDOW_MS (10 * SECOND_MS)
#define LIMIT_LINES 20
#define ESCAPED_BYTES 64

static _Atomic enum log_level threshold = LOG_INFO;
static _Atomic bool writes_json;
static pthread_mutex_t limit_mutex = PTHREAD_MUTEX_INITIALIZER;

static struct {
    pthread_mutex_t mutex;
    struct log_event events[LOG_MOST_EVENTS];
    size_t count; /* Of all that there have been. */
    const struct log_limit *last_site;
} recent = {PTHREAD_MUTEX_INITIALIZER};

void log_configure(enum log_level most_verbose, bool as_json)
{
    threshold = most_verbose;
    writes_json = as_json;
}

const char *log_level_name(size_t level)
{
    static const char *const names[] = {"error", "warning", "info", "debug"};
    return level <= LOG_DEBUG ? names[level] : NULL;
}

/* Returns whether a line may be written now, and sets how many were dropped before it. */
static bool limit_allows(struct log_limit *limit, unsigned *suppressed)
{
    uint64_t now = clock_milliseconds();
    pthread_mutex_lock(&limit_mutex);
    if (now - limit->window_start >= LIMIT_WINDOW_MS) {
        *suppressed = limit->suppressed;
        *limit = (struct log_limit){.window_start = now};
    }
    bool allowed = limit->written < LIMIT_LINES;
    if (allowed)
        limit->written++;
    else
        limit->suppressed++;
    pthread_mutex_unlock(&limit_mutex);
    return allowed;
}

static void format_time(char *out, size_t size)
{
    struct timespec now;
    struct tm parts;
    clock_gettime(CLOCK_REALTIME, &now);
    size_t length = strftime(out, size, "%Y-%m-%dT%H:%M:%S", gmtime_r(&now.tv_sec, &parts));
    snprintf(out + length, size - length, ".%03dZ", (int)(now.tv_nsec / 1000000));
}

/* The line is built first, because standard error is unbuffered and a line must be one write. */
static void write_json(const char *time_text, enum log_level level, const char *message,
                       unsigned suppressed)
{
    char line[8192] = "";
    struct json json = {fmemopen(line, sizeof line - 1, "w")};
    if (json.out == NULL)
        return;
    json_open(&json, NULL, '{');
    json_text(&json, "time", time_text);
    json_text(&json, "level", log_level_name(level));
    json_text(&json, "message", message);
    if (suppressed > 0)
        json_count(&json, "suppressed", suppressed);
    fputs("}\n", json.out);
    fclose(json.out);
    fputs(line, stderr);
}

/* A line that others can cause at will must not push every other out, so its repeats share one. */
static void remember(enum log_level level, const struct log_limit *site, const char *message)
{
    struct log_event event = {time(NULL), level};
    char *out = event.text;
    for (; *message != '\0' && out + sizeof "\\xff" < event.text + sizeof event.text; message++) {
        unsigned char byte = (unsigned char)*message;
        out += snprintf(out, sizeof "\\xff", byte >= ' ' && byte <= '~' ? "%c" : "\\x%02x", byte);
    }
    pthread_mutex_lock(&recent.mutex);
    if (site != NULL && site == recent.last_site)
        event.repeats = recent.events[--recent.count % LOG_MOST_EVENTS].repeats + 1;
    recent.events[recent.count++ % LOG_MOST_EVENTS] = event;
    recent.last_site = site;
    pthread_mutex_unlock(&recent.mutex);
}

size_t log_recent_events(struct log_event events[LOG_MOST_EVENTS])
{
    size_t count = 0;
    pthread_mutex_lock(&recent.mutex);
    for (; count < recent.count && count < LOG_MOST_EVENTS; count++)
        events[count] = recent.events[(recent.count - 1 - count) % LOG_MOST_EVENTS];
    pthread_mutex_unlock(&recent.mutex);
    return count;
}

void log_write(enum log_level level, struct log_limit *limit, const char *format, ...)
{
    unsigned suppressed = 0;
    bool is_event = level <= LOG_INFO;
    level = level == LOG_DETAIL ? LOG_INFO : level;
    if ((level > threshold && !is_event) || (limit != NULL && !limit_allows(limit, &suppressed)))
        return;

    char message[1024];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);

    if (is_event)
        remember(level, limit, message);
    if (level > threshold)
        return;

    char note[64] = "";
    if (suppressed > 0)
        snprintf(note, sizeof note, " (%u similar lines suppressed)", suppressed);
    char time_text[40];
    format_time(time_text, sizeof time_text);
    if (writes_json)
        write_json(time_text, level, message, suppressed);
    else
        fprintf(stderr, "%s %s: %s%s\n", time_text, log_level_name(level), message, note);
}

struct escaped log_escape(struct slice bytes)
{
    struct escaped result;
    char *out = result.text;
    for (size_t index = 0; index < bytes.length && index < ESCAPED_BYTES; index++) {
        unsigned char byte = (unsigned char)bytes.data[index];
        if (byte >= ' ' && byte <= '~' && byte != '\\' && byte != '"')
            *out++ = (char)byte;
        else
            out += snprintf(out, sizeof "\\xff", "\\x%02x", byte);
    }
    if (bytes.length > ESCAPED_BYTES)
        out = slice_put(out, SLICE("..."));
    *out = '\0';
    return result;
}
