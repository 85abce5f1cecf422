#include <stdio.h>
#include <stdlib.h>

#include "base/version.h"
#include "cli/cli.h"
#include "config/load.h"
#include "config/text.h"
#include "config/zones.h"
#include "daemon/daemon.h"

/* The settings that can be given without a file. Their options come first in `options`. */
static const struct {
    const char *setting;
    const char *variable;
} shortcuts[] = {
    {"server", "MCRING_SERVERS"},
    {"listen", "MCRING_LISTEN"},
    {"admin_listen", "MCRING_ADMIN_LISTEN"},
    {"log_format", "MCRING_LOG_FORMAT"},
    {"fleet", "MCRING_FLEET"},
};

struct choices {
    const char *path;
    const char *zone; /* Unlike the values, it may go with a file, which pods of all zones share. */
    char *values[COUNT_OF(shortcuts)]; /* Each is comma-separated, or NULL. */
    bool has_values;
    bool version;
};

static void read_options(int count, char **arguments, struct choices *choices)
{
    static const struct option options[] = {
        OPTION_CONFIG,
        {"server", required_argument, NULL, 0},
        {"listen", required_argument, NULL, 1},
        {"admin-listen", required_argument, NULL, 2},
        {"log-format", required_argument, NULL, 3},
        {"fleet", required_argument, NULL, 4},
        {"zone", required_argument, NULL, 'z'},
        {"version", no_argument, NULL, 'v'},
        OPTIONS_END,
    };
    for (int option; (option = cli_option(count, arguments, options)) != -1;) {
        if (option == 'c') {
            choices->path = optarg;
        } else if (option == 'z') {
            choices->zone = optarg;
        } else if (option == 'v') {
            choices->version = true;
        } else {
            text_append_item(&choices->values[option], slice_of(optarg));
            choices->has_values = true;
        }
    }
    /* --server A B C */
    while (choices->values[0] != NULL && optind < count)
        text_append_item(&choices->values[0], slice_of(arguments[optind++]));
}

static struct config *configure_without_file(const struct choices *choices, struct problem *problem)
{
    struct assignment assignments[COUNT_OF(shortcuts) + 1];
    assignments[COUNT_OF(shortcuts)] = (struct assignment){"zone", choices->zone};
    for (size_t index = 0; index < COUNT_OF(shortcuts); index++) {
        const char *value = choices->values[index];
        assignments[index] =
            (struct assignment){shortcuts[index].setting,
                                value != NULL ? value : cli_variable(shortcuts[index].variable)};
    }
    return config_from_assignments(assignments, COUNT_OF(assignments), problem);
}

static int serve(const struct choices *choices)
{
    const char *path =
        choices->path != NULL || choices->has_values ? choices->path : cli_default_config();
    if (path != NULL && choices->has_values)
        return cli_misuse(
            "-c cannot be combined with --server, --listen and the like; put them in the file");
    if (path == NULL && choices->values[0] == NULL && cli_variable("MCRING_SERVERS") == NULL)
        return cli_misuse("no servers: give -c FILE, --server ADDR or MCRING_SERVERS");

    struct problem problem;
    if (choices->zone != NULL &&
        !zone_parse(text_trim(slice_of(choices->zone)), &(struct zone){0}, &problem))
        return cli_fail("--zone or MCRING_ZONE: %s", problem.text);

    daemon_defer_signals();
    struct config_context context = {.resolves = true, .loads_access = true, .zone = choices->zone};
    struct config *config = path != NULL ? config_load(path, &context, &problem)
                                         : configure_without_file(choices, &problem);
    if (config == NULL)
        return cli_fail("%s%s", problem.text,
                        path != choices->path ? "\nSet MCRING_SERVERS, or provide that file." : "");
    return daemon_run(config, path) ? EXIT_SUCCESS : EXIT_FAILURE;
}

int serve_main(int count, char **arguments)
{
    struct choices choices = {.zone = cli_variable("MCRING_ZONE")};
    read_options(count, arguments, &choices);
    int status = EXIT_SUCCESS;
    if (optind < count)
        status = cli_misuse("unknown command or argument \"%s\"", arguments[optind]);
    else if (choices.version)
        puts("mcring " MCRING_VERSION);
    else
        status = serve(&choices);
    for (size_t index = 0; index < COUNT_OF(shortcuts); index++)
        free(choices.values[index]);
    return status;
}
