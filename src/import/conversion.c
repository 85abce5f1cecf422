#include "import/conversion.h"

#include <ctype.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/memory.h"
#include "config/load.h"
#include "config/pool_checks.h"

void conversion_free(struct conversion *conversion)
{
    free(conversion->listen);
    free(conversion->settings);
    free(conversion->notes);
}

void conversion_fold_name(char out[LONGEST_IMPORTED_NAME + 1], struct slice name)
{
    ARRAY_EACH (next, name.data, MIN(name.length, LONGEST_IMPORTED_NAME)) {
        unsigned char byte = (unsigned char)*next;
        *out++ = (char)(isalnum(byte) || strchr("_.-", byte) ? tolower(byte) : '_');
    }
    *out = '\0';
}

void append(char **text, const char *format, ...)
{
    char *more;
    va_list arguments;
    va_start(arguments, format);
    int length = vasprintf(&more, format, arguments);
    va_end(arguments);
    memory_check(length >= 0 ? more : NULL);
    size_t before = *text != NULL ? strlen(*text) : 0;
    *text = memory_resize(*text, before + (size_t)length + 1, 1);
    memcpy(*text + before, more, (size_t)length + 1);
    free(more);
}

void append_quoted(char **text, const char *prefix, struct slice value)
{
    bool is_plain = true;
    ARRAY_EACH (byte, value.data, value.length)
        is_plain &= isalnum((unsigned char)*byte) || strchr("_.:/{}-", *byte) != NULL;
    const char *quote = is_plain ? "" : memchr(value.data, '"', value.length) ? "'" : "\"";
    append(text, "%s%s%.*s%s", quote, prefix, (int)value.length, value.data, quote);
}

bool has_control_byte(struct slice text)
{
    ARRAY_EACH (byte, text.data, text.length) {
        if ((unsigned char)*byte < ' ')
            return true;
    }
    return false;
}

void append_fleet_advice(char **text, const char *program, const char *pool_name)
{
    append(text,
           "; Once %s no longer runs beside it, turn this on wherever more than one "
           "proxy\n; uses these servers. Without it, a server that fails and returns may give "
           "old values.\n; fleet = %s\n",
           program, pool_name);
}

bool conversion_check(const char *text, void (*advise)(const char *advice), struct problem *problem)
{
    struct config *config =
        config_parse(slice_of(text), "the result", &(struct config_context){0}, problem);
    if (config == NULL)
        return false;
    ARRAY_EACH (pool, config->pools, config->pool_count)
        pool_advise(config, pool, advise);
    config_free(config);
    return true;
}
