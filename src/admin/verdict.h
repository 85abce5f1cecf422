/*
 * Sums the proxy's state up in a word and a few phrases, which every form of the status starts
 * with. A verdict is a plain value.
 */
#pragma once

#include "admin/pages.h"

enum health {
    HEALTH_HEALTHY,
    HEALTH_DEGRADED, /* Requests are served, but something needs a look. */
    HEALTH_FAILING,  /* Some pool serves nothing. */
};

struct assessment {
    enum health health;
    bool is_settled;    /* Every server is up and has all its copies, and no change is under way. */
    char problems[600]; /* Phrases with semicolons between, the worst first. It may be empty. */
    char changes[600];  /* The same for what is under way. */
    char line[1300];    /* All of the above, on one line. */
};

const char *health_name(enum health health);

struct assessment verdict_reach(const struct admin *admin);

/* Adds a phrase, unless it does not fit. HEALTH_HEALTHY stands for something under way. */
__attribute__((format(printf, 3, 4))) void
verdict_note(struct assessment *verdict, enum health health, const char *format, ...);

/* Makes the line. `all_well` stands in it if no problem was noted. */
void verdict_sum_up(struct assessment *verdict, const char *all_well);
