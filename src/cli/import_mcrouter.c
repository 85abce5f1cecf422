/* `mcring import-mcrouter` prints mcrouter's JSON file as a configuration. */
#include <stdlib.h>

#include "cli/cli.h"
#include "import/conversion.h"
#include "import/mcrouter.h"

#define PREFIX "import-mcrouter: "

static void print_advice(const char *advice)
{
    fprintf(stderr, PREFIX "warning: %s\n", advice);
}

static void put_remarks(FILE *out, const struct document *document, const char *start,
                        const char *path)
{
    for (const char *line = document->remarks; line != NULL && *line != '\0';
         line = strchr(line, '\n') + 1)
        fprintf(out, "%s%s%s%.*s\n", start, path, path[0] != '\0' ? ": " : "",
                (int)strcspn(line, "\n"), line);
}

static const char *with_listener(struct document *document, const char *pools, const char *listen)
{
    if (listen != NULL)
        return document_text(document, "[proxy]\nlisten = %s\n%s", listen, pools);
    return document_text(
        document,
        "; mcrouter has its port on its command line. mcring listens on 127.0.0.1:11211, unless a\n"
        "; section for the proxy has another listen address.\n%s",
        pools);
}

static bool convert(struct document *document, const char *path, const char *routing_prefix,
                    const char *listen)
{
    static const char *const verdicts[] = {
        [REMARK_NOTE] = "every key stays on its server",
        [REMARK_LOSS] = "every key stays on its server, but not everything is carried over",
        [REMARK_MAY_MOVE] = "keys may move, and would then start cold",
        [REMARK_MOVES] = "keys will move, and start cold",
    };
    struct problem problem;
    if (!document_read(document, path, &problem)) {
        fprintf(stderr, PREFIX "%s\n", problem.text);
        return false;
    }
    const char *text = mcrouter_convert(document, routing_prefix, &problem);
    put_remarks(stderr, document, PREFIX, path);
    text = text != NULL ? with_listener(document, text, listen) : NULL;
    if (text == NULL || !conversion_check(text, print_advice, &problem)) {
        fprintf(stderr, PREFIX "%s: %s\n", path, problem.text);
        return false;
    }
    put_remarks(stdout, document, "; ", "");
    fputs(text, stdout);
    if (document->remarks != NULL)
        fprintf(stderr, PREFIX "%s\n", verdicts[document->worst]);
    return document->worst == REMARK_NOTE;
}

int import_mcrouter_main(int count, char **arguments)
{
    static const struct option options[] = {{"listen", required_argument, NULL, 'l'},
                                            {"route-prefix", required_argument, NULL, 'r'},
                                            OPTIONS_END};
    const char *listen = NULL, *routing_prefix = NULL;
    for (int option; (option = cli_option(count, arguments, options)) != -1;) {
        listen = option == 'l' ? optarg : listen;
        routing_prefix = option == 'r' ? optarg : routing_prefix;
    }
    if (count - optind != 1)
        return cli_misuse(
            "usage: mcring import-mcrouter FILE [--listen ADDR] [--route-prefix PREFIX]");
    struct document document = {0};
    bool is_whole = convert(&document, arguments[optind], routing_prefix, listen);
    document_free(&document);
    return is_whole ? EXIT_SUCCESS : EXIT_FAILURE;
}
