#include <stdio.h>
#include <stdlib.h>

#include "base/log.h"
#include "cli/cli.h"
#include "config/listeners.h"
#include "config/load.h"
#include "net/line_stream.h"
#include "protocol/login.h"

#define WAIT_MS 2000
#define MOST_STATS 1000
#define OWN_STAT "STAT mcring_version "

struct target {
    struct address address;
    bool is_tls;
};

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
static bool ask(const struct endpoint *endpoint, struct tls_choice tls, bool *is_known,
                struct problem *problem)
{
    struct line_stream lines;
    struct slice line;
    /* A plain `stats` would have every server asked, but earlier releases know no other. */
    bool heard = line_stream_open(&lines, endpoint, tls, WAIT_MS) &&
                 ask_for_stats(&lines, "stats mcring", &line) &&
                 (!slice_equal(line, SLICE("ERROR")) || ask_for_stats(&lines, "stats", &line));
    *is_known = heard && slice_starts_with(line, SLICE(OWN_STAT));
    bool answered = heard ? *is_known || login_is_demanded(line)
                          : strstr(lines.problem.text, "certificate required") != NULL;
    if (heard && slice_equal(line, SLICE("END")))
        problem_set(problem, "its stats are those of another program");
    else if (heard)
        problem_set(problem, "it answered \"%s\"", log_escape(line).text);
    else
        *problem = lines.problem;
    line_stream_close(&lines);
    return answered;
}

static bool ping(const struct target *target, bool *is_known, struct problem *problem)
{
    struct tls_choice tls = {NULL, target->address.host};
    if (target->is_tls &&
        (tls.context = tls_context_create(&(struct tls_plan){0}, problem)) == NULL)
        return false;
    struct endpoint *endpoints;
    size_t count = address_resolve(&target->address, &endpoints, problem);
    bool answered = false;
    for (size_t index = 0; index < count && !answered; index++)
        answered = ask(&endpoints[index], tls, is_known, problem);
    free(endpoints);
    tls_context_free(tls.context);
    return answered || problem_prefix(problem, "no mcring at %s", target->address.text);
}

/* Where a proxy started without arguments in this environment would listen. */
static bool find_address(const char *path, const char *text, struct target *target,
                         struct problem *problem)
{
    if (path == NULL && text == NULL)
        path = cli_default_config();
    if (path == NULL) {
        text = text != NULL ? text : cli_variable("MCRING_LISTEN");
        text = text != NULL ? text : "127.0.0.1";
        return address_parse((struct slice){text, strcspn(text, ",")}, DEFAULT_PORT,
                             &target->address, problem);
    }
    struct config *config = config_load(path, &(struct config_context){0}, problem);
    if (config == NULL)
        return false;
    struct address_list plain = listeners_without_tls(config);
    target->is_tls = plain.count == 0;
    target->address = (target->is_tls ? config->proxy.listen_tls : plain).items[0];
    free(plain.items);
    config_free(config);
    return true;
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
    bool found = find_address(path, arguments[optind], &target, &problem);
    /* A proxy outlives a broken edit of its file, and a health check should too. */
    if (!found && path == NULL && optind == count)
        found = find_address(NULL, "127.0.0.1", &target, &problem);
    bool is_known = false;
    if (!found || !ping(&target, &is_known, &problem))
        return cli_fail("%s", problem.text);
    printf(is_known ? "mcring answers at %s\n" : "%s answers, and asks for credentials\n",
           target.address.text);
    return EXIT_SUCCESS;
}
