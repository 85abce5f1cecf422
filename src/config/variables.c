#include "config/variables.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/text.h"

bool variables_could_be_text(enum section_kind kind, struct slice name, struct slice value)
{
    /* These take any text at first, and are checked later. */
    if (text_is(name, "fleet") || text_is(name, "zone") || text_is(name, "tls_name"))
        return false;
    struct config *scratch = memory_zeroed(1, sizeof *scratch);
    scratch->pools = memory_zeroed(1, sizeof *scratch->pools);
    scratch->pool_count = 1;
    struct problem ignored = {.line = 1};
    bool is_valid =
        settings_apply(kind == SECTION_POOL ? &scratch->pools->section : &scratch->proxy.section,
                       kind, name, value, &ignored);
    config_free(scratch);
    return is_valid;
}

static bool is_name(struct slice name)
{
    ARRAY_EACH (letter, name.data, name.length) {
        if (!isalnum((unsigned char)*letter) && *letter != '_')
            return false;
    }
    return name.length > 0 && !isdigit((unsigned char)name.data[0]);
}

/* `inside` is what stands between the braces. */
static bool put_variable(FILE *out, struct slice inside, struct problem *problem)
{
    const char *mark = memmem(inside.data, inside.length, ":-", 2);
    struct slice name = mark != NULL ? slice_between(inside.data, mark) : inside;
    if (!is_name(name) || variables_are_in(inside))
        return problem_set(problem, "\"${%s}\" is neither ${NAME} nor ${NAME:-DEFAULT}",
                           log_escape(inside).text);
    char *terminated = memory_string(name);
    const char *value = getenv(terminated);
    free(terminated);
    if (value == NULL && mark == NULL)
        return problem_set(problem, "the variable %s is not set, and has no default",
                           log_escape(name).text);
    struct slice text = mark != NULL && (value == NULL || value[0] == '\0')
                            ? slice_between(mark + 2, slice_end(inside))
                            : text_trim(slice_of(value));
    ARRAY_EACH (byte, text.data, text.length) {
        if ((unsigned char)*byte < ' ' && *byte != '\t')
            return problem_set(problem, "the variable %s has a line break or a control character",
                               log_escape(name).text);
    }
    fwrite(text.data, 1, text.length, out);
    return true;
}

static bool put_expanded(FILE *out, struct slice rest, struct problem *problem)
{
    while (rest.length > 0) {
        const char *closing = memchr(rest.data, '}', rest.length);
        if (slice_starts_with(rest, SLICE("$${"))) {
            fputs("${", out);
            rest = slice_after(rest, 3);
        } else if (!slice_starts_with(rest, SLICE("${"))) {
            fputc(rest.data[0], out);
            rest = slice_after(rest, 1);
        } else if (closing == NULL) {
            return problem_set(problem, "a variable lacks its closing }");
        } else if (put_variable(out, slice_between(rest.data + 2, closing), problem)) {
            rest = slice_between(closing + 1, slice_end(rest));
        } else {
            return false;
        }
    }
    return true;
}

char *variables_expand(struct slice value, struct problem *problem)
{
    char *text;
    size_t length;
    FILE *out = memory_check(open_memstream(&text, &length));
    bool is_expanded = put_expanded(out, value, problem);
    fclose(out);
    if (is_expanded)
        return text;
    free(text);
    return NULL;
}
