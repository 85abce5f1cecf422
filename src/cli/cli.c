#include "cli/cli.h"

#include <stdarg.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/version.h"
#include "cli/help.h"
#include "config/discovery.h"
#include "config/load.h"
#include "discovery/resolver.h"
#include "protocol/token.h"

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
    int option =
        getopt_long(count, arguments, options[0].val == 'c' ? ":c:h" : ":h", options, NULL);
    if (option == 'h') {
        if (!help_print_for(arguments[0]))
            help_print_overview();
        exit(cli_finish(EXIT_SUCCESS));
    }
    if (option == ':')
        exit(cli_misuse("%s needs a value", arguments[optind - 1]));
    if (option == '?' && optopt != 0 && strncmp(arguments[optind - 1], "--", 2) != 0)
        exit(cli_misuse("unknown option -%c", optopt));
    if (option == '?')
        exit(cli_misuse("unknown option %s", arguments[optind - 1]));
    return option;
}

int help_main(int count, char **arguments)
{
    static const struct option options[] = {OPTIONS_END};
    cli_option(count, arguments, options);
    if (optind == count)
        help_print_overview();
    else if (!help_print_for(arguments[optind]))
        return cli_misuse("unknown command \"%s\"", arguments[optind]);
    return EXIT_SUCCESS;
}

int version_main(int count, char **arguments)
{
    static const struct option options[] = {OPTIONS_END};
    cli_option(count, arguments, options);
    if (optind < count)
        return cli_misuse("usage: mcring version");
    puts(version_line);
    return EXIT_SUCCESS;
}

struct config *cli_discover(struct config *config, const char *path, struct problem *problem)
{
    config = resolver_complete(config, path, problem);
    const struct discovery *unknown =
        config != NULL ? discovery_first_unknown(&config->discoveries) : NULL;
    if (unknown == NULL)
        return config;
    problem_set(problem, "%s: %s: %s", path, discovery_setting(unknown->kind),
                unknown->failure.text);
    config_free(config);
    return NULL;
}

static bool needs_access(const struct config *config)
{
    ARRAY_EACH (discovery, config->discoveries.items, config->discoveries.count) {
        const struct pool_config *pool = &config->pools[discovery->pool];
        if (discovery->kind == DISCOVER_CLUSTER && (pool->tls || pool->files.users != NULL))
            return true;
    }
    return false;
}

static struct config *load(const char *path, bool loads_access)
{
    struct problem problem;
    struct config *config = config_load(path, &(struct config_context){0}, &problem);
    if (config != NULL && (loads_access || needs_access(config))) {
        config_free(config);
        config = config_load(path, &(struct config_context){.loads_access = true}, &problem);
    }
    config = cli_discover(config, path, &problem);
    if (config == NULL)
        fprintf(stderr, "%s\n", problem.text);
    return config;
}

struct config *cli_load(const char *path)
{
    return load(path, false);
}

struct config *cli_load_with_access(const char *path)
{
    return load(path, true);
}

bool cli_choose_scope(const struct config *config, const char *pool_name, pool_scope *scope)
{
    const struct pool_config *pool = pool_name != NULL ? config_find_pool(config, pool_name) : NULL;
    *scope = pool != NULL ? pool->scope : SCOPE_SHARED;
    if (pool_name != NULL && pool == NULL)
        return !cli_fail("there is no pool %s", log_escape(slice_of(pool_name)).text);
    return pool != NULL || config->pool_count == 1 || config_has_shared_listener(config) ||
           !cli_fail("each pool has its own listener; say which is meant with --pool NAME");
}

const char *cli_variable(const char *name)
{
    const char *value = getenv(name);
    return value != NULL && value[0] != '\0' ? value : NULL;
}

bool cli_variables_give_servers(void)
{
    return cli_variable("MCRING_SERVERS") != NULL || cli_variable("MCRING_DISCOVER") != NULL ||
           cli_variable("MCRING_DISCOVER_SRV") != NULL ||
           cli_variable("MCRING_DISCOVER_CLUSTER") != NULL;
}

const char *cli_default_config(void)
{
    return !cli_variables_give_servers() ? cli_variable("MCRING_CONFIG") : NULL;
}

int cli_finish(int status)
{
    if (fflush(stdout) != 0 || ferror(stdout))
        return cli_fail("cannot write the output: %m");
    return status;
}

bool keys_visit(struct slice key, key_visitor *visit, void *context)
{
    if (key.length == 0 || key.length > KEY_MAX_LENGTH) {
        cli_fail("bad key \"%s\": a key has 1 to %d bytes", log_escape(key).text, KEY_MAX_LENGTH);
        return false;
    }
    visit(context, key);
    return true;
}

bool keys_read(FILE *file, key_visitor *visit, void *context)
{
    char *line = NULL;
    size_t capacity = 0;
    bool all_valid = true;
    bool is_first = true;
    for (ssize_t length; (length = getline(&line, &capacity, file)) > 0; is_first = false) {
        struct slice key = {line, (size_t)length};
        if (is_first && (slice_starts_with(key, SLICE("\xff\xfe")) ||
                         slice_starts_with(key, SLICE("\xfe\xff")))) {
            all_valid = !cli_fail("the keys are in UTF-16; save them as UTF-8");
            break;
        }
        if (is_first && slice_starts_with(key, SLICE("\xef\xbb\xbf")))
            key = slice_after(key, 3);
        key.length -= key.length > 0 && key.data[key.length - 1] == '\n';
        key.length -= key.length > 0 && key.data[key.length - 1] == '\r';
        if (key.length > 0)
            all_valid &= keys_visit(key, visit, context);
    }
    if (ferror(file))
        all_valid = !cli_fail("cannot read the keys: %m");
    free(line);
    return all_valid;
}

bool keys_read_file(const char *path, key_visitor *visit, void *context)
{
    FILE *file = strcmp(path, "-") == 0 ? stdin : fopen(path, "re");
    if (file == NULL)
        return !cli_fail("cannot read %s: %m", path);
    int first;
    while ((first = getc(file)) == '\n' || first == '\r')
        continue;
    bool is_empty = ungetc(first, file) == EOF && !ferror(file);
    bool all_valid = is_empty ? !cli_fail("%s has no keys", path) : keys_read(file, visit, context);
    if (file != stdin)
        fclose(file);
    return all_valid;
}
