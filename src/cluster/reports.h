/*
 * Carries the status from the control thread, which alone can make it, to a worker whose client has
 * asked for it with `stats`. The cluster owns it, and it owns the texts.
 */
#pragma once

#include <pthread.h>
#include <stdatomic.h>

#include "base/slice.h"

enum report_subject {
    REPORT_OF_PROXY,
    REPORT_OF_FLEET,
    REPORT_SUBJECTS,
};

enum report_form {
    REPORT_TEXT,
    REPORT_JSON,
    REPORT_FORMS,
};

struct reports {
    /* Workers call this on their own threads, with `context`. It is set before any client comes. */
    void (*want)(void *context);
    void *context;
    _Atomic bool is_wanted;    /* The control thread clears this when it is ready for the next. */
    _Atomic uint64_t begun_at; /* When work on the texts began, by clock_nanoseconds(). */
    pthread_mutex_t mutex;
    struct slice replies[REPORT_FORMS]; /* Each is whole STAT lines. */
};

/* Returns whether the reports were begun after `since`. If not, it has new ones made. */
static inline bool reports_are_fresh(struct reports *reports, uint64_t since)
{
    if (reports->begun_at >= since)
        return true;
    if (!atomic_exchange(&reports->is_wanted, true))
        reports->want(reports->context);
    return false;
}
