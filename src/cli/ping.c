#include <stdio.h>
#include <stdlib.h>

#include "base/log.h"
#include "cli/cli.h"
#include "config/load.h"
#include "net/line_stream.h"
#include "protocol/login.h"

#define WAIT_MS 2000

struct target {
    struct address address;
    bool is_tls;
};

/* It has no password and no certificate, so being asked for one is an answer too. */
static bool ask(const struct endpoint *endpoint, struct tls_choice tls, bool *is_known,
                struct problem *problem)
{
    struct line_stream lines;
    struct slice line;
    bool heard = line_stream_open(&lines, endpoint, tls, WAIT_MS) &&
                 line_stream_printf(&lines, "version\r\n") && line_stream_read(&lines, &line);
    *is_known = heard && slice_starts_with(line, SLICE("VERSION ")) &&
                memmem(line.data, line.length, "mcring", 6) != NULL;
    bool answered = heard ? *is_known || login_is_demanded(line)
                          : strstr(lines.problem.text, "certificate required") != NULL;
    if (heard)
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
    target->is_tls = config->proxy.listen.count == 0;
    target->address = (target->is_tls ? config->proxy.listen_tls : config->proxy.listen).items[0];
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
