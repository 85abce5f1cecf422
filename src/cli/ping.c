#include <stdio.h>
#include <stdlib.h>

#include "base/log.h"
#include "cli/cli.h"
#include "cli/target.h"
#include "protocol/login.h"

#define MOST_STATS 1000
#define OWN_STAT "STAT mcring_version "

/* Leaves `line` at the first line that is no STAT, or else at the one that only mcring has. */
static bool ask_for_stats(struct line_stream *lines, const char *command, struct slice *line)
{
    bool heard = line_stream_printf(lines, "%s\r\n", command) && line_stream_read(lines, line);
    for (size_t count = 0;
         heard && count < MOST_STATS && slice_starts_with(*line, SLICE("STAT ")) &&
         !slice_starts_with(*line, SLICE(OWN_STAT));
         count++)
        heard = line_stream_read(lines, line);
    return heard;
}

/* It has no password and no certificate, so being asked for one is an answer too. */
static bool ask(struct line_stream *lines, void *context)
{
    bool *is_known = context;
    struct slice line;
    /* A plain `stats` would have every server asked, but earlier releases know no other. */
    if (!ask_for_stats(lines, "stats mcring", &line) ||
        (slice_equal(line, SLICE("ERROR")) && !ask_for_stats(lines, "stats", &line)))
        return strstr(lines->problem.text, "certificate required") != NULL;
    *is_known = slice_starts_with(line, SLICE(OWN_STAT));
    if (slice_equal(line, SLICE("END")))
        return problem_set(&lines->problem, "its stats are those of another program");
    return *is_known || login_is_demanded(line) ||
           problem_set(&lines->problem, "it answered \"%s\"", log_escape(line).text);
}

int ping_main(int count, char **arguments)
{
    static const struct option options[] = {
        OPTION_CONFIG, {"tls", no_argument, NULL, 't'}, OPTIONS_END};
    const char *path = NULL;
    struct target target = {0};
    for (int option; (option = cli_option(count, arguments, options)) != -1;) {
        path = option == 'c' ? optarg : path;
        target.is_tls |= option == 't';
    }
    if (count - optind > (path == NULL ? 1 : 0))
        return cli_misuse("usage: mcring ping [[--tls] ADDR | -c FILE]");
    struct problem problem;
    bool is_known = false;
    bool has_answered = target_find(&target, path, arguments[optind], &problem) &&
                        (target_ask(&target, ask, &is_known, &problem) ||
                         problem_prefix(&problem, "no mcring at %s", target.address.text));
    target_free(&target);
    if (!has_answered)
        return cli_fail("%s", problem.text);
    printf(is_known ? "mcring answers at %s\n" : "%s answers, and asks for credentials\n",
           target.address.text);
    return EXIT_SUCCESS;
}
