/* Which checks a run has failed. A run goes on after a failure, and keeps the first of each check.
 */
#pragma once

#include "simulator/world/keys.h"

enum check {
    CHECK_FRESH,
    CHECK_OWN_WRITE, /* It is part of the check of freshness. See checks/fresh.h. */
    CHECK_ONCE,
    CHECK_HARM,
    CHECK_PROGRESS,
    CHECK_BOUNDED,
    CHECK_MIRROR,
    CHECK_HERD,
    CHECK_SCRIPT, /* A step that a scenario counts on has not happened. */
    CHECK_CRASH,  /* A sanitizer, an assertion or a signal has ended the run, or it never ended. */
    CHECK_COUNT,
};

/* The process that has started the run reads this, so it has no pointers. */
struct verdict {
    unsigned failed; /* A bit for each check. */
    bool is_finished;
    uint64_t simulated_time;
    uint64_t operations;
    char summaries[CHECK_COUNT][400];
};

/* The run writes to `verdict` as it goes. */
void verdict_open(struct verdict *verdict);
void verdict_close(void);
void verdict_count_operation(void);

const char *check_name(enum check check);

/* Has the next failure's account begin at that time, instead of showing the latest events. */
void verdict_look_back_to(uint64_t time);

/* In a replay it also prints the latest faults, and some events of the key unless that is NULL. */
__attribute__((format(printf, 3, 4))) void verdict_fail(enum check check, struct key *key,
                                                        const char *format, ...);

/* Prints a line about a fault in a replay, and keeps it for the account of a failure. */
__attribute__((format(printf, 1, 2))) void verdict_note_fault(const char *format, ...);

struct description {
    char text[96];
};

struct description verdict_describe(const struct operation *operation);
