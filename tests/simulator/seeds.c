#include "simulator/seeds.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/decimal.h"
#include "protocol/token.h"
#include "simulator/checks/verdict.h"
#include "simulator/faults/message_faults.h"
#include "simulator/kernel/bytes.h"

/* These end the search for a combination that no plan has. */
#define MOST_SIFTED 2000000
#define MOST_FAILED_SIFTS 20

static void put(struct seeds *seeds, struct seed seed)
{
    ARRAY_EACH (known, seeds->list, seeds->count) {
        if (known->number == seed.number) {
            *known = seed;
            return;
        }
    }
    APPEND(seeds->list, seeds->count, seed);
}

static bool read_line(struct seeds *seeds, struct slice line)
{
    struct slice range = token_next(&line);
    uint64_t first, last;
    unsigned expected = 0;
    if (range.length == 0)
        return true;
    if (!decimal_take(&range, &first))
        return false;
    last = first;
    if (range.length > 0 && (range.data[0] != '-' || !decimal_parse(slice_after(range, 1), &last)))
        return false;
    for (struct slice word; (word = token_next(&line)).length > 0;) {
        enum check check = 0;
        while (check < CHECK_COUNT && !slice_equal(word, slice_of(check_name(check))))
            check++;
        if (check == CHECK_COUNT)
            return false;
        expected |= 1U << check;
    }
    for (uint64_t number = first; number <= last; number++)
        put(seeds, (struct seed){number, expected});
    return first <= last;
}

bool seeds_read(struct seeds *seeds, const char *path)
{
    FILE *file = fopen(path, "re");
    if (file == NULL) {
        perror(path);
        return false;
    }
    seeds->is_list = true;
    bool is_valid = true;
    char line[1024];
    for (size_t number = 1; is_valid && fgets(line, sizeof line, file) != NULL; number++) {
        is_valid = read_line(seeds, (struct slice){line, strcspn(line, "#\r\n")});
        if (!is_valid)
            fprintf(stderr, "%s:%zu: expected a seed or a range, and names of checks\n", path,
                    number);
    }
    fclose(file);
    return is_valid;
}

bool seeds_parse_traits(const char *names, struct traits *traits)
{
    for (size_t length; *names != '\0'; names += length + (names[length] == ',')) {
        length = strcspn(names, ",");
        if (memchr(names, '/', length) != NULL) {
            APPEND(traits->classes, traits->class_count, (struct slice){names, length});
            continue;
        }
        size_t toggle = 0;
        while (toggle < TOGGLE_COUNT &&
               !slice_equal((struct slice){names, length}, slice_of(toggle_name(toggle))))
            toggle++;
        if (toggle == TOGGLE_COUNT) {
            fprintf(stderr, "\"%.*s\" is not among the names that --help lists\n", (int)length,
                    names);
            return false;
        }
        traits->toggles |= (toggle_set)1 << toggle;
    }
    return true;
}

void seeds_free(struct seeds *seeds)
{
    free(seeds->list);
    free(seeds->with.classes);
    free(seeds->without.classes);
}

static bool strikes_all(const struct traits *traits, bool is_wanted)
{
    ARRAY_EACH (class, traits->classes, traits->class_count) {
        if (message_faults_aim_at(*class) != is_wanted)
            return false;
    }
    return true;
}

static bool sift_faults(const struct seeds *seeds, struct seed *seed)
{
    for (size_t tried = 0; tried < MOST_SIFTED; tried++, seed->number += SETTINGS_PERIOD) {
        chance_seed(seed->number);
        if (plan_fits(seed->number, seeds->with.toggles, seeds->without.toggles) &&
            plan_count_toggles(seed->number) >= seeds->least_toggles &&
            strikes_all(&seeds->with, true) && strikes_all(&seeds->without, false))
            return true;
    }
    return false;
}

bool seeds_take(struct seeds *seeds, struct seed *seed)
{
    if (seeds->is_list) {
        if (seeds->next < seeds->count)
            *seed = seeds->list[seeds->next];
        return seeds->next++ < seeds->count;
    }
    for (size_t tried = 0, failures = 0; tried < SETTINGS_PERIOD && failures < MOST_FAILED_SIFTS;
         tried++) {
        *seed = (struct seed){seeds->next++};
        if (!plan_settings_fit(seed->number, seeds->with.toggles, seeds->without.toggles))
            continue;
        if (sift_faults(seeds, seed)) {
            seeds->next = seed->number + 1;
            return true;
        }
        failures++;
    }
    return false;
}
