/* One line per event on standard error. Safe to call from any thread. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "base/slice.h"

enum log_level {
    LOG_ERROR,
    LOG_WARNING,
    LOG_INFO,
    LOG_DEBUG,
};

/* Until this is called, lines are text and everything but LOG_DEBUG is written. */
void log_configure(enum log_level most_verbose, bool as_json);

/* NULL after the last level. */
const char *log_level_name(size_t level);

/* The allowance of one call site. Zero-initialised; only log.c looks inside. */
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

/* For whatever a client or a server can cause at will. */
#define log_limited(level, ...)                     \
    do {                                            \
        static struct log_limit site_limit;         \
        log_write(level, &site_limit, __VA_ARGS__); \
    } while (0)

struct escaped {
    char text[272];
};

/* The start of `bytes` as printable ASCII. Use it on everything that came from outside. */
struct escaped log_escape(struct slice bytes);
