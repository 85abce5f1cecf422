#include <stdio.h>
#include <stdlib.h>

#include "base/text.h"
#include "base/version.h"
#include "cli/cli.h"
#include "config/load.h"
#include "config/settings.h"
#include "config/zones.h"
#include "daemon/daemon.h"
#include "discovery/resolver.h"

/* The settings that can be given without a file. The first few give servers. */
static const struct {
    const char *setting;
    const char *option;
    const char *variable;
    const char *implied; /* The value of an option that takes none. */
} shortcuts[] = {
    {"server", "server", "MCRING_SERVERS"},
    {"discover", "discover", "MCRING_DISCOVER"},
    {"discover_srv", "discover-srv", "MCRING_DISCOVER_SRV"},
    {"discover_cluster", "discover-cluster", "MCRING_DISCOVER_CLUSTER"},
    {"discover_grace", "discover-grace", "MCRING_DISCOVER_GRACE"},
    {"listen", "listen", "MCRING_LISTEN"},
    {"admin_listen", "admin-listen", "MCRING_ADMIN_LISTEN"},
    {"log_format", "log-format", "MCRING_LOG_FORMAT"},
    {"fleet", "fleet", "MCRING_FLEET"},
    {"fleet_contact", "fleet-contact", "MCRING_FLEET_CONTACT"},
    {"shrink_wait", "shrink-wait", "MCRING_SHRINK_WAIT"},
    {"tls", "tls", "MCRING_TLS", "on"},
};

#define SHORTCUTS_FOR_SERVERS 4
#define OTHER_OPTIONS 4

struct choices {
    const char *path;
    const char *zone; /* Unlike the values, it may go with a file, which pods of all zones share. */
    const char *threads;               /* So may this. */
    char *values[COUNT_OF(shortcuts)]; /* Each is comma-separated, or NULL. */
    bool has_values;
    bool has_servers;
    bool version;
};

static void read_options(int count, char **arguments, struct choices *choices)
{
    struct option options[OTHER_OPTIONS + COUNT_OF(shortcuts) + 2] = {
        OPTION_CONFIG,
        {"zone", required_argument, NULL, 'z'},
        {"threads", required_argument, NULL, 't'},
        {"version", no_argument, NULL, 'v'},
        [OTHER_OPTIONS + COUNT_OF(shortcuts)] = OPTIONS_END,
    };
    for (size_t index = 0; index < COUNT_OF(shortcuts); index++)
        options[OTHER_OPTIONS + index] = (struct option){
            shortcuts[index].option,
            shortcuts[index].implied != NULL ? no_argument : required_argument, NULL, (int)index};
    for (int option; (option = cli_option(count, arguments, options)) != -1;) {
        if (option == 'c') {
            choices->path = optarg;
        } else if (option == 'z') {
            choices->zone = optarg;
        } else if (option == 't') {
            choices->threads = optarg;
        } else if (option == 'v') {
            choices->version = true;
        } else {
            const char *implied = shortcuts[option].implied;
            text_append_item(&choices->values[option],
                             slice_of(implied != NULL ? implied : optarg));
            choices->has_values = true;
            choices->has_servers |= option < SHORTCUTS_FOR_SERVERS;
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

struct config *serve_config_from_variables(struct problem *problem)
{
    return configure_without_file(&(struct choices){0}, problem);
}

static bool parse_threads(const char *text, uint64_t *threads, struct problem *problem)
{
    struct proxy_config proxy = {0};
    problem->line = 1;
    bool is_valid =
        settings_apply(&proxy.section, SECTION_PROXY, SLICE("threads"), slice_of(text), problem);
    *threads = proxy.threads;
    section_free(&proxy.section);
    return is_valid;
}

static int serve(const struct choices *choices)
{
    const char *path =
        choices->path != NULL || choices->has_values ? choices->path : cli_default_config();
    if (path != NULL && choices->has_values)
        return cli_misuse(
            "-c cannot be combined with --server, --listen and the like; put them in the file");
    if (path == NULL && !choices->has_servers && !cli_variables_give_servers())
        return cli_misuse("no servers: give -c FILE, --server ADDR or MCRING_SERVERS, or one of "
                          "the --discover options");

    struct problem problem;
    if (choices->zone != NULL &&
        !zone_parse(text_trim(slice_of(choices->zone)), &(struct zone){0}, &problem))
        return cli_fail("--zone or MCRING_ZONE: %s", problem.text);
    uint64_t threads = 0;
    if (choices->threads != NULL && !parse_threads(choices->threads, &threads, &problem))
        return cli_fail("--threads or MCRING_THREADS: %s", problem.text);

    daemon_prepare();
    struct config_context context = {.loads_access = true, .zone = choices->zone};
    struct config *config = path != NULL ? config_load(path, &context, &problem)
                                         : configure_without_file(choices, &problem);
    config = resolver_complete(config, path, &problem);
    if (config == NULL)
        return cli_fail("%s%s", problem.text,
                        path != choices->path ? "\nSet MCRING_SERVERS, or provide that file." : "");
    if (choices->threads != NULL)
        config->proxy.threads = threads;
    return daemon_run(config, path) ? EXIT_SUCCESS : EXIT_FAILURE;
}

int serve_main(int count, char **arguments)
{
    struct choices choices = {.zone = cli_variable("MCRING_ZONE"),
                              .threads = cli_variable("MCRING_THREADS")};
    read_options(count, arguments, &choices);
    int status = EXIT_SUCCESS;
    if (optind < count)
        status = cli_misuse("unknown command or argument \"%s\"", arguments[optind]);
    else if (choices.version)
        puts(version_line);
    else
        status = serve(&choices);
    for (size_t index = 0; index < COUNT_OF(shortcuts); index++)
        free(choices.values[index]);
    return status;
}
