#include <stdio.h>
#include <stdlib.h>

#include "base/log.h"
#include "cli/cli.h"
#include "net/dialogue.h"

#define WAIT_MS 2000

static bool ask(const struct endpoint *endpoint, struct problem *problem)
{
    struct dialogue dialogue;
    struct slice line;
    bool heard = dialogue_open(&dialogue, endpoint, WAIT_MS, NULL) &&
                 dialogue_say(&dialogue, "version\r\n") && dialogue_hear(&dialogue, &line);
    dialogue_close(&dialogue);
    if (!heard)
        return problem_set(problem, "%s", dialogue.problem.text);
    return (slice_starts_with(line, SLICE("VERSION ")) &&
            memmem(line.data, line.length, "mcring", 6) != NULL) ||
           problem_set(problem, "it answered \"%s\"", log_escape(line).text);
}

static bool ping(const struct address *address, struct problem *problem)
{
    struct endpoint *endpoints;
    size_t count = address_resolve(address, &endpoints, problem);
    bool answered = false;
    for (size_t index = 0; index < count && !answered; index++)
        answered = ask(&endpoints[index], problem);
    free(endpoints);
    return answered || problem_prefix(problem, "no mcring at %s", address->text);
}

/* Where a proxy started without arguments in this environment would listen. */
static bool find_address(const char *path, const char *text, struct address *address,
                         struct problem *problem)
{
    if (path == NULL && text == NULL)
        path = cli_default_config();
    if (path == NULL) {
        text = text != NULL ? text : cli_variable("MCRING_LISTEN");
        text = text != NULL ? text : "127.0.0.1";
        return address_parse((struct slice){text, strcspn(text, ",")}, DEFAULT_PORT, address,
                             problem);
    }
    struct config *config = config_load(path, &(struct config_context){0}, problem);
    if (config == NULL)
        return false;
    *address = config->proxy.listen.items[0];
    config_free(config);
    return true;
}

int ping_main(int count, char **arguments)
{
    static const struct option options[] = {OPTION_CONFIG, OPTIONS_END};
    const char *path = NULL;
    while (cli_option(count, arguments, options) != -1)
        path = optarg;
    if (count - optind > (path == NULL ? 1 : 0))
        return cli_misuse("usage: mcring ping [ADDR | -c FILE]");
    struct address address;
    struct problem problem;
    bool found = find_address(path, arguments[optind], &address, &problem);
    /* A proxy outlives a broken edit of its file, and a health check should too. */
    if (!found && path == NULL && optind == count)
        found = find_address(NULL, "127.0.0.1", &address, &problem);
    if (!found || !ping(&address, &problem))
        return cli_fail("%s", problem.text);
    printf("mcring answers at %s\n", address.text);
    return EXIT_SUCCESS;
}
