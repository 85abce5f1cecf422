#include <stdio.h>
#include <stdlib.h>

#include "base/memory.h"
#include "base/version.h"
#include "cli/cli.h"
#include "cluster/daemon.h"

struct choices {
    const char *path;
    char *servers; /* comma-separated, or NULL */
    char *listen;
    bool version;
};

static void append(char **list, const char *item)
{
    size_t length = *list != NULL ? strlen(*list) : 0;
    *list = memory_resize(*list, length + strlen(item) + 2, 1);
    *slice_put(slice_put(*list + length, length > 0 ? SLICE(",") : SLICE("")), slice_of(item)) =
        '\0';
}

static void read_options(int count, char **arguments, struct choices *choices)
{
    static const struct option options[] = {
        OPTION_CONFIG,
        {"server", required_argument, NULL, 's'},
        {"listen", required_argument, NULL, 'l'},
        {"version", no_argument, NULL, 'v'},
        OPTIONS_END,
    };
    for (int letter; (letter = cli_option(count, arguments, options)) != -1;) {
        if (letter == 'c')
            choices->path = optarg;
        else if (letter == 'v')
            choices->version = true;
        else
            append(letter == 's' ? &choices->servers : &choices->listen, optarg);
    }
    /* --server A B C */
    while (choices->servers != NULL && optind < count)
        append(&choices->servers, arguments[optind++]);
}

static const char *or_variable(const char *option, const char *name)
{
    const char *variable = getenv(name);
    return option != NULL ? option : variable != NULL && variable[0] != '\0' ? variable : NULL;
}

static int serve(const struct choices *choices)
{
    const char *servers = or_variable(choices->servers, "MCRING_SERVERS");
    if (choices->path != NULL && (choices->servers != NULL || choices->listen != NULL))
        return cli_misuse("-c cannot be combined with --server or --listen; put them in the file");
    if (choices->path == NULL && servers == NULL)
        return cli_misuse("no servers: give -c FILE, --server ADDR or MCRING_SERVERS");

    daemon_defer_signals();
    struct problem problem;
    struct config *config =
        choices->path != NULL
            ? config_load(choices->path, &problem)
            : config_from_lists(servers, or_variable(choices->listen, "MCRING_LISTEN"), &problem);
    if (config == NULL)
        return cli_fail("%s", problem.text);
    return daemon_run(config, choices->path) ? EXIT_SUCCESS : EXIT_FAILURE;
}

int serve_main(int count, char **arguments)
{
    struct choices choices = {0};
    read_options(count, arguments, &choices);
    int status = EXIT_SUCCESS;
    if (optind < count)
        status = cli_misuse("unknown command or argument \"%s\"", arguments[optind]);
    else if (choices.version)
        puts("mcring " MCRING_VERSION);
    else
        status = serve(&choices);
    free(choices.servers);
    free(choices.listen);
    return status;
}
