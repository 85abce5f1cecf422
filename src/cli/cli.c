#include "cli/cli.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "config/discovery.h"

static const char usage[] =
    "mcring spreads memcached keys over many servers by consistent hashing.\n"
    "\n"
    "Usage:\n"
    "  mcring -c FILE                           serve; SIGHUP reloads FILE\n"
    "  mcring --server ADDR... [--listen ADDR]  serve without a file; also --admin-listen ADDR\n"
    "                                           and --log-format json\n"
    "  mcring check -c FILE                     validate FILE\n"
    "  mcring locate -c FILE [--all] [KEY...]   print KEY<TAB>SERVER; --all lists the stand-ins\n"
    "                                           too; keys come from standard input if none given\n"
    "  mcring ring -c FILE [--keys FILE] [--json | --svg]\n"
    "                                           show each server's share of the keys\n"
    "  mcring plan OLD NEW [--keys FILE] [--json]\n"
    "                                           show what a change of configuration would move\n"
    "  mcring ping [[--tls] ADDR | -c FILE]     exit 0 if a running proxy answers\n"
    "  mcring --help | --version\n"
    "\n"
    "ADDR is HOST[:PORT], [IPV6][:PORT] or unix:PATH. The port defaults to 11211, and mcring\n"
    "listens on 127.0.0.1:11211 unless told otherwise. Without -c, the variables MCRING_SERVERS,\n"
    "MCRING_LISTEN, MCRING_ADMIN_LISTEN and MCRING_LOG_FORMAT stand in for the options, with "
    "commas\n"
    "between addresses. With no servers given, MCRING_CONFIG stands in for -c.\n"
    "\n"
    "Exit status: 0, 1 for a failure or an invalid configuration, 2 for wrong usage.\n";

static void complain(const char *format, va_list arguments)
{
    fputs("mcring: ", stderr);
    vfprintf(stderr, format, arguments);
    fputc('\n', stderr);
}

int cli_misuse(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    complain(format, arguments);
    va_end(arguments);
    fputs("For usage, run: mcring --help\n", stderr);
    return EXIT_USAGE;
}

int cli_fail(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    complain(format, arguments);
    va_end(arguments);
    return EXIT_FAILURE;
}

int cli_option(int count, char **arguments, const struct option *options)
{
    int letter =
        getopt_long(count, arguments, options[0].val == 'c' ? ":c:h" : ":h", options, NULL);
    if (letter == 'h') {
        fputs(usage, stdout);
        exit(cli_finish(EXIT_SUCCESS));
    }
    if (letter == ':')
        exit(cli_misuse("%s needs a value", arguments[optind - 1]));
    if (letter == '?' && optopt != 0 && strncmp(arguments[optind - 1], "--", 2) != 0)
        exit(cli_misuse("unknown option -%c", optopt));
    if (letter == '?')
        exit(cli_misuse("unknown option %s", arguments[optind - 1]));
    return letter;
}

struct config *cli_load(const char *path)
{
    struct problem problem;
    struct config *config = config_load(path, &(struct config_context){.resolves = true}, &problem);
    const struct discovery *unknown =
        config != NULL ? discovery_first_unknown(&config->discoveries) : NULL;
    if (config != NULL && unknown == NULL)
        return config;
    if (unknown != NULL)
        problem_set(&problem, "%s: discover: %s", path, unknown->failure.text);
    fprintf(stderr, "%s\n", problem.text);
    config_free(config);
    return NULL;
}

const char *cli_variable(const char *name)
{
    const char *value = getenv(name);
    return value != NULL && value[0] != '\0' ? value : NULL;
}

const char *cli_default_config(void)
{
    return cli_variable("MCRING_SERVERS") == NULL ? cli_variable("MCRING_CONFIG") : NULL;
}

int cli_finish(int status)
{
    if (fflush(stdout) != 0 || ferror(stdout))
        return cli_fail("cannot write the output: %m");
    return status;
}
