/* `mcring import-twemproxy` reads twemproxy's YAML file, and prints or writes its memcached pools.
 */
#include <errno.h>
#include <inttypes.h>
#include <limits.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/log.h"
#include "base/memory.h"
#include "cli/cli.h"
#include "import/twemproxy.h"

#define PREFIX "import-twemproxy: "
#define MOST_CLIENTS 10000000

struct import {
    const char *only;      /* The one pool to convert, or NULL. */
    const char *directory; /* Where to write a file for each pool, or NULL. */
    bool splits;           /* Several pools get a file each, in the current directory by default. */
    struct conversion *pools;
    size_t count;
};

/* Reading */

static bool add_pool(struct import *import, yaml_document_t *document, struct slice name,
                     const yaml_node_t *node, struct problem *problem)
{
    import->pools = memory_resize(import->pools, import->count + 1, sizeof *import->pools);
    struct conversion *pool = &import->pools[import->count++];
    if (!twemproxy_convert(document, name, node, pool, problem))
        return problem_prefix(problem, "pool %s", log_escape(name).text);
    if (pool->is_redis)
        fprintf(stderr, PREFIX "pool %s: not carried over: it is a redis pool\n",
                log_escape(name).text);
    import->count -= pool->is_redis;
    return true;
}

static bool add_pools(struct import *import, yaml_document_t *document, struct problem *problem)
{
    const yaml_node_t *root = yaml_document_get_root_node(document);
    problem_set(problem, "expected pool names, each with its settings");
    if (root == NULL || root->type != YAML_MAPPING_NODE)
        return false;
    for (const yaml_node_pair_t *pair = root->data.mapping.pairs.start;
         pair < root->data.mapping.pairs.top; pair++) {
        struct slice name = twemproxy_text(yaml_document_get_node(document, pair->key));
        const yaml_node_t *node = yaml_document_get_node(document, pair->value);
        if (name.length == 0 || node->type != YAML_MAPPING_NODE)
            return false;
        if ((import->only == NULL || slice_equal(name, slice_of(import->only))) &&
            !add_pool(import, document, name, node, problem))
            return false;
    }
    return import->count > 0 ||
           problem_set(problem, "there is no memcached pool%s%s", import->only != NULL ? " " : "",
                       import->only != NULL ? import->only : "");
}

static bool read_file(struct import *import, const char *path, struct problem *problem)
{
    FILE *file = fopen(path, "re");
    if (file == NULL)
        return problem_set(problem, "cannot read the file: %m");
    yaml_parser_t parser;
    yaml_document_t document;
    memory_check(yaml_parser_initialize(&parser) ? &parser : NULL);
    yaml_parser_set_input_file(&parser, file);
    bool is_read = yaml_parser_load(&parser, &document);
    if (is_read) {
        is_read = add_pools(import, &document, problem);
        yaml_document_delete(&document);
    } else {
        problem_set(problem, "line %zu: %s %s", parser.problem_mark.line + 1, parser.problem,
                    parser.context != NULL ? parser.context : "in the file");
    }
    yaml_parser_delete(&parser);
    fclose(file);
    return is_read;
}

/* Writing */

static void put_notes(FILE *out, const struct conversion *pool, const char *format)
{
    for (const char *note = pool->notes; note != NULL && *note != '\0';
         note = strchr(note, '\n') + 1)
        fprintf(out, format, pool->name, (int)strcspn(note, "\n"), note);
}

/* twemproxy limits each pool's clients, and mcring those of the process. */
static uint64_t most_clients(const struct conversion *pools, size_t count)
{
    uint64_t sum = 0;
    ARRAY_EACH (pool, pools, count) {
        if (pool->max_clients == 0)
            return 0;
        sum += MIN(pool->max_clients, MOST_CLIENTS);
    }
    return MIN(sum, MOST_CLIENTS);
}

/* twemproxy's names can differ in ways that mcring's cannot, such as in letter case. */
static void put_header(FILE *out, const struct conversion *pools, const struct conversion *pool)
{
    size_t twins = 0;
    for (const struct conversion *earlier = pools; earlier < pool; earlier++)
        twins += strcmp(earlier->name, pool->name) == 0;
    fprintf(out, twins > 0 ? "\n[pool %.35s-%zu]\n" : "\n[pool %s]\n", pool->name, twins + 1);
}

/* The caller frees the text. */
static char *describe(const struct conversion *pools, size_t count)
{
    char *text;
    size_t length;
    FILE *out = memory_check(open_memstream(&text, &length));
    ARRAY_EACH (pool, pools, count)
        put_notes(out, pool,
                  count > 1 ? "; Not carried over from %s: %.*s\n"
                            : "; Not carried over%.0s: %.*s\n");
    fprintf(out, "[proxy]\n%s", count == 1 ? pools->listen : "");
    if (most_clients(pools, count) > 0)
        fprintf(out, "max_clients = %" PRIu64 "\n", most_clients(pools, count));
    ARRAY_EACH (pool, pools, count) {
        put_header(out, pools, pool);
        fprintf(out, "%s%s", count > 1 ? pool->listen : "", pool->settings);
        char *advice = NULL;
        append_fleet_advice(&advice, "twemproxy", pool->name);
        fputs(advice, out);
        free(advice);
    }
    fclose(out);
    return text;
}

static void print_advice(const char *advice)
{
    fprintf(stderr, PREFIX "warning: %s\n", advice);
}

/* Returns NULL unless mcring would load the text. Otherwise the caller frees it. */
static char *describe_checked(const struct conversion *pools, size_t count, struct problem *problem)
{
    char *text = describe(pools, count);
    if (conversion_check(text, print_advice, problem))
        return text;
    free(text);
    return NULL;
}

static bool print_all(const struct import *import, struct problem *problem)
{
    char *text = describe_checked(import->pools, import->count, problem);
    if (text == NULL)
        return false;
    fputs(text, stdout);
    free(text);
    return true;
}

static void name_file(char path[PATH_MAX], const char *directory, const struct conversion *pool)
{
    snprintf(path, PATH_MAX, "%s%s%s.ini", directory, directory[0] != '\0' ? "/" : "", pool->name);
}

static bool write_file(const char *path, const char *text, struct problem *problem)
{
    char parent[PATH_MAX];
    for (const char *slash = path; (slash = strchr(slash + 1, '/')) != NULL;) {
        *slice_put(parent, slice_between(path, slash)) = '\0';
        mkdir(parent, 0777);
    }
    FILE *file = fopen(path, "wxe");
    bool is_written = file != NULL && fputs(text, file) >= 0;
    if (file == NULL || fclose(file) != 0 || !is_written)
        return problem_set(problem, "cannot write %s: %m", path);
    fprintf(stderr, PREFIX "wrote %s\n", path);
    return true;
}

static bool is_free(const struct import *import, const struct conversion *pool, const char *path,
                    struct problem *problem)
{
    bool has_twin = false;
    for (const struct conversion *earlier = import->pools; earlier < pool; earlier++)
        has_twin |= strcmp(earlier->name, pool->name) == 0;
    return (!has_twin && access(path, F_OK) != 0) ||
           problem_set(problem, "%s would be overwritten", path);
}

/* Nothing is written unless all can be. */
static bool write_each(const struct import *import, const char *directory, struct problem *problem)
{
    char path[PATH_MAX];
    char **texts = memory_zeroed(import->count, sizeof(char *));
    bool is_good = true;
    for (size_t index = 0; is_good && index < import->count; index++) {
        name_file(path, directory, &import->pools[index]);
        is_good = is_free(import, &import->pools[index], path, problem) &&
                  (texts[index] = describe_checked(&import->pools[index], 1, problem)) != NULL;
    }
    for (size_t index = 0; index < import->count; index++) {
        name_file(path, directory, &import->pools[index]);
        is_good = is_good && write_file(path, texts[index], problem);
        free(texts[index]);
    }
    free(texts);
    return is_good;
}

static bool convert(struct import *import, const char *path)
{
    struct problem problem;
    bool is_done = read_file(import, path, &problem);
    if (is_done && (import->directory != NULL || (import->splits && import->count > 1)))
        is_done = write_each(import, import->directory != NULL ? import->directory : "", &problem);
    else if (is_done)
        is_done = print_all(import, &problem);
    if (!is_done)
        fprintf(stderr, PREFIX "%s: %s\n", path, problem.text);
    bool keeps_keys = true;
    ARRAY_EACH (pool, import->pools, import->count) {
        if (is_done)
            put_notes(stderr, pool, PREFIX "pool %s: not carried over: %.*s\n");
        keeps_keys &= !pool->moves_keys;
        conversion_free(pool);
    }
    free(import->pools);
    return is_done && keeps_keys;
}

int import_twemproxy_main(int count, char **arguments)
{
    static const struct option options[] = {OPTION_POOL,
                                            {"directory", required_argument, NULL, 'd'},
                                            {"split", no_argument, NULL, 's'},
                                            OPTIONS_END};
    struct import import = {0};
    for (int option; (option = cli_option(count, arguments, options)) != -1;) {
        import.only = option == 'p' && optarg[0] != '\0' ? optarg : import.only;
        import.directory = option == 'd' ? optarg : import.directory;
        import.splits |= option == 's';
    }
    if (count - optind != 1)
        return cli_misuse("usage: mcring import-twemproxy FILE [--pool NAME] [--directory DIR]");
    return convert(&import, arguments[optind]) ? EXIT_SUCCESS : EXIT_FAILURE;
}
