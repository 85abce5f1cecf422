/* The subcommands, and what they share. Each takes its own arguments and returns the exit status.
 */
#pragma once

#include <getopt.h>

#include "config/config.h"

#define EXIT_USAGE 2

int serve_main(int count, char **arguments);
int check_main(int count, char **arguments);
int locate_main(int count, char **arguments);
int ring_main(int count, char **arguments);
int plan_main(int count, char **arguments);
int ping_main(int count, char **arguments);

/*
 * The next of `options`, whose `val` is its letter; only -c and -h have a short form. Returns -1
 * after the last, with `optind` at the operands. Exits after --help or a wrong option.
 */
int cli_option(int count, char **arguments, const struct option *options);

#define OPTION_CONFIG                          \
    {                                          \
        "config", required_argument, NULL, 'c' \
    }
#define OPTIONS_END                   \
    {"help", no_argument, NULL, 'h'}, \
    {                                 \
        0                             \
    }

/* Prints the complaint and returns EXIT_USAGE. */
__attribute__((format(printf, 1, 2))) int cli_misuse(const char *format, ...);

/* Prints the complaint and returns EXIT_FAILURE. */
__attribute__((format(printf, 1, 2))) int cli_fail(const char *format, ...);

/* Loads a configuration whose servers are all known, or prints why not and returns NULL. */
struct config *cli_load(const char *path);

/* NULL if the environment variable is unset or empty. */
const char *cli_variable(const char *name);

/* The file that the environment asks to be served, or NULL. */
const char *cli_default_config(void);

/* Returns `status`, or a failure if standard output could not be written. */
int cli_finish(int status);
