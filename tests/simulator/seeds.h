/* Where the seeds to run come from, and which checks each is expected to fail. */
#pragma once

#include "simulator/world/plan.h"

struct seed {
    uint64_t number;
    unsigned expected; /* A bit for each check. */
};

/* Toggles, and classes of messages as in faults/message_faults.h. */
struct traits {
    toggle_set toggles;
    struct slice *classes; /* They point into the text that they were parsed from. */
    size_t class_count;
};

/* Either a list, or the numbers from `next` on that have the toggles and traits that are asked for.
 */
struct seeds {
    bool is_list;
    struct seed *list;
    size_t count;
    uint64_t least_toggles;
    uint64_t next;
    struct traits with;
    struct traits without;
};

void seeds_free(struct seeds *seeds);

/*
 * Each line has a seed or a range such as 1-100, and then the names of the checks that it fails. A
 * later line overrules an earlier one, and # starts a comment. Both say why if they return false.
 */
bool seeds_read(struct seeds *seeds, const char *path);
bool seeds_parse_traits(const char *names, struct traits *traits);

/* Returns false if there is no other. */
bool seeds_take(struct seeds *seeds, struct seed *seed);
