/*
 * These are the subcommands, which main() runs on the main thread, and the helpers that they share.
 * Each subcommand takes its own arguments and returns the exit status.
 */
#pragma once

#include <getopt.h>
#include <stdio.h>

#include "config/config.h"

#define EXIT_USAGE 2

int serve_main(int count, char **arguments);
int check_main(int count, char **arguments);
int locate_main(int count, char **arguments);
int ring_main(int count, char **arguments);
int plan_main(int count, char **arguments);
int ping_main(int count, char **arguments);
int fleet_main(int count, char **arguments);
int import_twemproxy_main(int count, char **arguments);
int import_mcrouter_main(int count, char **arguments);
int status_main(int count, char **arguments);
int help_main(int count, char **arguments);
int version_main(int count, char **arguments);

/*
 * Returns the `val` of the next of `options`; only -c and -h have a short form. Returns -1 after
 * the last, with `optind` at the operands. Exits after --help or a wrong option.
 */
int cli_option(int count, char **arguments, const struct option *options);

#define OPTION_CONFIG                          \
    {                                          \
        "config", required_argument, NULL, 'c' \
    }
#define OPTION_POOL                          \
    {                                        \
        "pool", required_argument, NULL, 'p' \
    }
#define OPTIONS_END                   \
    {"help", no_argument, NULL, 'h'}, \
    {                                 \
        0                             \
    }

/* Asks a running proxy about its fleets. It takes the options of `mcring status`. */
int status_of_fleet_main(int count, char **arguments);

/* Returns the configuration that the environment's variables give without a file, or NULL. */
struct config *serve_config_from_variables(struct problem *problem);

/* Prints the complaint and returns EXIT_USAGE. */
__attribute__((format(printf, 1, 2))) int cli_misuse(const char *format, ...);

/* Prints the complaint and returns EXIT_FAILURE. */
__attribute__((format(printf, 1, 2))) int cli_fail(const char *format, ...);

/* Like resolver_complete(), but a name under which no server is found is an error. */
struct config *cli_discover(struct config *config, const char *path, struct problem *problem);

/* Loads a configuration whose servers are all known, or prints why not and returns NULL. */
struct config *cli_load(const char *path);

/* The same, with the passwords and certificates that connecting to its servers takes. */
struct config *cli_load_with_access(const char *path);

/* Finds the scope of the pool that --pool names, which may be NULL; or prints why not. */
bool cli_choose_scope(const struct config *config, const char *pool_name, pool_scope *scope);

/* Returns NULL if the environment variable is unset or empty. */
const char *cli_variable(const char *name);

/* Whether the environment lists servers, or names something under which they are found. */
bool cli_variables_give_servers(void);

/* Returns the file that the environment asks to be served, or NULL. */
const char *cli_default_config(void);

/* Returns `status`, or a failure if standard output could not be written. */
int cli_finish(int status);

/* A visitor only borrows `key`. */
typedef void key_visitor(void *context, struct slice key);

/* Visits `key` if memcached could hold it; otherwise prints why not and returns false. */
bool keys_visit(struct slice key, key_visitor *visit, void *context);

/* Visits one key a line, skipping empty lines. Goes on past a bad key, but then returns false. */
bool keys_read(FILE *file, key_visitor *visit, void *context);

/* Runs keys_read() on a file, or standard input if `path` is "-". Fails if it has no keys. */
bool keys_read_file(const char *path, key_visitor *visit, void *context);
