/*
 * The log writes one line per event to standard error. Any module may log from any thread, and no
 * argument is kept after a function returns.
 */
#pragma once

#include <stdint.h>

#include "base/slice.h"

enum log_level {
    LOG_ERROR,
    LOG_WARNING,
    LOG_INFO,
    LOG_DEBUG,
    LOG_DETAIL, /* See log_detail(). */
};

/* Until this is called, lines are text and everything but LOG_DEBUG is written. */
void log_configure(enum log_level most_verbose, bool as_json);

/* Returns NULL for a number beyond the last level. */
const char *log_level_name(size_t level);

/* The rate limit of one log statement starts out zeroed. Only log.c looks inside. */
struct log_limit {
    uint64_t window_start;
    unsigned written;
    unsigned suppressed;
};

/* `limit` may be NULL, for lines that only an operator's action can cause. */
__attribute__((format(printf, 3, 4))) void log_write(enum log_level level, struct log_limit *limit,
                                                     const char *format, ...);

#define log_error(...) log_write(LOG_ERROR, NULL, __VA_ARGS__)
#define log_warning(...) log_write(LOG_WARNING, NULL, __VA_ARGS__)
#define log_info(...) log_write(LOG_INFO, NULL, __VA_ARGS__)

/* Use this for every line that a client or a server can cause at will. */
#define log_limited(level, ...)                     \
    do {                                            \
        static struct log_limit site_limit;         \
        log_write(level, &site_limit, __VA_ARGS__); \
    } while (0)

/* This is for a routine line at level info, which is not worth a place among the recent events. */
#define log_detail(...) log_write(LOG_DETAIL, NULL, __VA_ARGS__)

#define LOG_MOST_EVENTS 50

/* One of the latest lines down to level info, whether or not it was written. */
struct log_event {
    int64_t time; /* A Unix time. */
    enum log_level level;
    unsigned repeats; /* So many earlier lines of its kind came just before, and were replaced. */
    char text[400];   /* Printable ASCII. */
};

/* Copies the recent events, the latest first, and returns their number. */
size_t log_recent_events(struct log_event events[LOG_MOST_EVENTS]);

struct escaped {
    char text[272];
};

/* Returns the start of `bytes` as printable ASCII. Use it on all text that came from outside. */
struct escaped log_escape(struct slice bytes);
