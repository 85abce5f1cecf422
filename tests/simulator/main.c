/* The simulator's command line. Each seed runs in a child process, so a crash ends only that one.
 */
#include <getopt.h>
#include <inttypes.h>
#include <malloc.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/decimal.h"
#include "simulator/kernel/time.h"
#include "simulator/kernel/transcript.h"
#include "simulator/run.h"
#include "simulator/seeds.h"

#define MOST_JOBS 256
/* A proxy that loops without a system call would stop simulated time. */
#define CPU_SECONDS_FOR_A_SEED 120
#define EXIT_USAGE 2

static const char usage[] =
    "scripts/simulate [--sanitize] [OPTION...]\n"
    "  --seconds N       tries new seeds on all cores for that long (the default, for 60)\n"
    "  --first N         begins with that seed\n"
    "  --count N         tries that many instead\n"
    "  --with A,B        takes only seeds that have all of these; --without, none of them\n"
    "  --toggles N       takes only seeds that have at least that many\n"
    "  --seed N          replays one seed, with its faults and all logs\n"
    "  --trace TEXT      also prints each message that contains the text, such as a key\n"
    "  --seeds FILE      runs the seeds of a list, which says what each is expected to fail\n"
    "  --scenario NAME   has the seeds follow that script, or for \"all\" each script in turn\n"
    "  --large           runs 500 proxies on 200 servers, or --proxies N on --servers N\n"
    "  --jobs N          runs that many seeds at once\n"
    "--with and --without take classes of messages to be struck, such as add/r, and these:\n";

struct options {
    struct seeds seeds;
    uint64_t seconds;
    uint64_t count;
    uint64_t jobs;
    uint64_t proxies;
    uint64_t servers;
    bool is_large;
    bool replays;
    const char *traced;
    const char *scenario;
};

struct job {
    pid_t child; /* It is 0 while the job is free. */
    struct seed seed;
    const struct scenario *scenario;
    struct verdict verdict;
};

struct totals {
    uint64_t seeds;
    uint64_t failures;
    uint64_t expected_failures;
    uint64_t by_check[CHECK_COUNT];
    uint64_t operations;
    double simulated_seconds;
};

/* Options */

static bool take_number(uint64_t *number, uint64_t least, uint64_t most)
{
    if (decimal_parse(slice_of(optarg), number) && *number >= least && *number <= most)
        return true;
    fprintf(stderr, "\"%s\" is no number from %" PRIu64 " to %" PRIu64 "\n", optarg, least, most);
    return false;
}

static bool is_scenario(const char *name)
{
    if (strcmp(name, "all") == 0 || scenario_find(name) != NULL)
        return true;
    fprintf(stderr, "\"%s\" is no scenario; choose from:", name);
    for (size_t index = 0; scenario_at(index) != NULL; index++)
        fprintf(stderr, " %s", scenario_at(index)->name);
    fputs("\n", stderr);
    return false;
}

static bool take_option(struct options *options, int letter)
{
    options->replays |= letter == 's';
    options->is_large |= letter == 'l' || letter == 'p' || letter == 'v';
    switch (letter) {
    case 's':
    case 'f':
        return take_number(&options->seeds.next, 0, INT64_MAX);
    case 't':
        return take_number(&options->seconds, 1, UINT32_MAX);
    case 'c':
        options->seconds = UINT32_MAX;
        return take_number(&options->count, 1, UINT32_MAX);
    case 'g':
        return take_number(&options->seeds.least_toggles, 0, TOGGLE_COUNT);
    case 'j':
        return take_number(&options->jobs, 1, MOST_JOBS);
    case 'p':
        return take_number(&options->proxies, 1, MOST_PROXIES);
    case 'v':
        return take_number(&options->servers, 3, MOST_SERVERS - 6);
    case 'w':
    case 'o':
        return seeds_parse_traits(optarg,
                                  letter == 'w' ? &options->seeds.with : &options->seeds.without);
    case 'L':
        options->seconds = UINT32_MAX;
        options->seeds.next = 0;
        return seeds_read(&options->seeds, optarg);
    case 'S':
        options->scenario = optarg;
        return is_scenario(optarg);
    case 'T':
        options->traced = optarg;
        return true;
    case 'h':
        fputs(usage, stdout);
        for (size_t toggle = 0; toggle < TOGGLE_COUNT; toggle++)
            printf(" %s%s", toggle_name(toggle), toggle % 6 == 5 ? "\n" : "");
        puts("");
        exit(EXIT_SUCCESS);
    default:
        return letter == 'l';
    }
}

static bool read_options(int count, char **arguments, struct options *options)
{
    static const struct option known[] = {{"seed", 1, NULL, 's'},     {"first", 1, NULL, 'f'},
                                          {"seconds", 1, NULL, 't'},  {"count", 1, NULL, 'c'},
                                          {"jobs", 1, NULL, 'j'},     {"with", 1, NULL, 'w'},
                                          {"without", 1, NULL, 'o'},  {"seeds", 1, NULL, 'L'},
                                          {"trace", 1, NULL, 'T'},    {"large", 0, NULL, 'l'},
                                          {"proxies", 1, NULL, 'p'},  {"servers", 1, NULL, 'v'},
                                          {"toggles", 1, NULL, 'g'},  {"help", 0, NULL, 'h'},
                                          {"scenario", 1, NULL, 'S'}, {0}};
    cpu_set_t cpus;
    sched_getaffinity(0, sizeof cpus, &cpus);
    *options = (struct options){.seconds = 60, .count = UINT64_MAX, .proxies = 500, .servers = 200};
    options->jobs = MIN((uint64_t)CPU_COUNT(&cpus), MOST_JOBS);
    options->seeds.next = (uint64_t)time(NULL) % 10000000 * 100000;
    for (int letter; (letter = getopt_long(count, arguments, "", known, NULL)) != -1;) {
        if (!take_option(options, letter))
            return false;
    }
    if (options->replays || options->is_large)
        options->count = 1;
    if (options->is_large && !options->replays)
        options->seeds.next = 1;
    if (optind < count)
        fprintf(stderr, "unknown argument \"%s\"\n", arguments[optind]);
    return optind == count;
}

/* Jobs */

static void run_in_child(const struct options *options, struct job *job)
{
    chance_seed(job->seed.number);
    if (options->is_large) {
        plan_make_large(options->proxies, options->servers);
    } else {
        if (job->scenario != NULL)
            plan_make_scripted(job->scenario->deployment);
        else
            plan_make(job->seed.number);
        setrlimit(RLIMIT_CPU, &(struct rlimit){CPU_SECONDS_FOR_A_SEED, CPU_SECONDS_FOR_A_SEED});
    }
    if (options->replays)
        transcript_open(options->traced);
    run(&job->verdict, job->scenario);
    fflush(stdout);
    _exit(EXIT_SUCCESS);
}

static const struct scenario *scenario_for(const struct options *options, uint64_t seed)
{
    size_t count = 1;
    if (options->scenario == NULL || strcmp(options->scenario, "all") != 0)
        return options->scenario != NULL ? scenario_find(options->scenario) : NULL;
    while (scenario_at(count) != NULL)
        count++;
    return scenario_at(seed % count);
}

static void start_job(const struct options *options, struct job *job, struct seed seed)
{
    *job = (struct job){.seed = seed, .scenario = scenario_for(options, seed.number)};
    pid_t child = fork();
    if (child < 0) {
        perror("fork");
        exit(EXIT_FAILURE);
    }
    if (child == 0)
        run_in_child(options, job);
    job->child = child;
}

static void report(struct job *job, struct totals *totals)
{
    struct verdict *verdict = &job->verdict;
    if (!verdict->is_finished) {
        verdict->failed |= 1U << CHECK_CRASH;
        snprintf(verdict->summaries[CHECK_CRASH], sizeof *verdict->summaries,
                 "the run has not ended");
    }
    unsigned surprises = verdict->failed ^ job->seed.expected;
    for (enum check check = 0; check < CHECK_COUNT; check++) {
        bool has_failed = verdict->failed >> check & 1;
        totals->by_check[check] += surprises >> check & 1;
        if (surprises >> check & 1)
            printf("seed %" PRIu64 "%s%s: %s: %s\n", job->seed.number,
                   job->scenario != NULL ? " of " : "",
                   job->scenario != NULL ? job->scenario->name : "", check_name(check),
                   has_failed ? verdict->summaries[check] : "it passes, but is listed as failing");
    }
    totals->seeds++;
    totals->failures += surprises != 0;
    totals->expected_failures += surprises == 0 && verdict->failed != 0;
    totals->operations += verdict->operations;
    totals->simulated_seconds += in_seconds(verdict->simulated_time);
    job->child = 0;
}

/* Returns false if none runs. */
static bool finish_a_job(struct job *jobs, size_t count, struct totals *totals)
{
    pid_t child = wait(NULL);
    ARRAY_EACH (job, jobs, child > 0 ? count : 0) {
        if (job->child == child)
            report(job, totals);
    }
    return child > 0;
}

static void print_totals(const struct totals *totals)
{
    struct rusage used;
    getrusage(RUSAGE_CHILDREN, &used);
    double cpu_seconds = (double)(used.ru_utime.tv_sec + used.ru_stime.tv_sec) +
                         (double)(used.ru_utime.tv_usec + used.ru_stime.tv_usec) / 1e6;
    printf("%" PRIu64 " seeds, %.2f simulated hours, %" PRIu64 " failures", totals->seeds,
           totals->simulated_seconds / 3600, totals->failures);
    for (enum check check = 0; check < CHECK_COUNT; check++) {
        if (totals->by_check[check] > 0)
            printf(", %" PRIu64 " %s", totals->by_check[check], check_name(check));
    }
    if (totals->expected_failures > 0)
        printf(", %" PRIu64 " expected", totals->expected_failures);
    printf("; %" PRIu64 " operations; %.1f times real time on each core\n", totals->operations,
           totals->simulated_seconds / cpu_seconds);
}

int main(int count, char **arguments)
{
    struct options options;
    struct totals totals = {0};
    if (!read_options(count, arguments, &options))
        return EXIT_USAGE;
    setlinebuf(stdout);
    struct job *jobs = mmap(NULL, options.jobs * sizeof *jobs, PROT_READ | PROT_WRITE,
                            MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    uint64_t deadline = clock_milliseconds() + options.seconds * SECOND_MS;
    struct seed seed;
    for (uint64_t started = 0; started < options.count && clock_milliseconds() < deadline &&
                               seeds_take(&options.seeds, &seed);
         started++) {
        struct job *job = jobs;
        while (job->child != 0)
            job++;
        start_job(&options, job, seed);
        if (started + 1 - totals.seeds == options.jobs)
            finish_a_job(jobs, options.jobs, &totals);
    }
    while (finish_a_job(jobs, options.jobs, &totals))
        continue;
    seeds_free(&options.seeds);
    if (totals.seeds == 0) {
        fputs("no seed fits\n", stderr);
        return EXIT_USAGE;
    }
    print_totals(&totals);
    return totals.failures > 0 ? EXIT_FAILURE : EXIT_SUCCESS;
}
