#include "base/json.h"

#include <inttypes.h>

static void put_string(FILE *out, const char *text)
{
    fputc('"', out);
    for (; *text != '\0'; text++) {
        unsigned char byte = (unsigned char)*text;
        /* With < escaped too, the text is harmless even if it is taken for HTML. */
        if (byte < ' ' || byte == '<')
            fprintf(out, "\\u%04x", byte);
        else if (byte == '"' || byte == '\\')
            fprintf(out, "\\%c", byte);
        else
            fputc(byte, out);
    }
    fputc('"', out);
}

static FILE *begin_value(struct json *json, const char *name)
{
    if (json->needs_comma)
        fputc(',', json->out);
    json->needs_comma = true;
    if (name != NULL) {
        put_string(json->out, name);
        fputc(':', json->out);
    }
    return json->out;
}

void json_open(struct json *json, const char *name, char bracket)
{
    fputc(bracket, begin_value(json, name));
    json->needs_comma = false;
}

void json_close(struct json *json, char bracket)
{
    fputc(bracket, json->out);
    json->needs_comma = true;
}

void json_text(struct json *json, const char *name, const char *text)
{
    if (text != NULL)
        put_string(begin_value(json, name), text);
    else
        fputs("null", begin_value(json, name));
}

void json_text_if_any(struct json *json, const char *name, const char *text)
{
    json_text(json, name, text[0] != '\0' ? text : NULL);
}

void json_count(struct json *json, const char *name, uint64_t count)
{
    fprintf(begin_value(json, name), "%" PRIu64, count);
}

void json_number(struct json *json, const char *name, double number)
{
    fprintf(begin_value(json, name), "%.15g", number);
}

void json_figure(struct json *json, const char *name, double figure)
{
    fprintf(begin_value(json, name), figure >= 0 ? "%.6g" : "null", figure);
}

void json_flag(struct json *json, const char *name, bool flag)
{
    fputs(flag ? "true" : "false", begin_value(json, name));
}
