#include "simulator/kernel/transcript.h"

#include <stdarg.h>
#include <stdio.h>

#include "simulator/kernel/time.h"

#define LONGEST_EXCERPT 1000

static bool is_open;
static const char *wanted;

void transcript_open(const char *traced)
{
    is_open = true;
    wanted = traced;
}

void transcript_print(const char *format, ...)
{
    if (!is_open)
        return;
    printf("%11.6f ", in_seconds(time_now()));
    va_list arguments;
    va_start(arguments, format);
    vprintf(format, arguments);
    va_end(arguments);
    putchar('\n');
}

struct excerpt {
    char text[LONGEST_EXCERPT + 1];
};

static struct excerpt excerpt_of(struct slice bytes)
{
    struct excerpt excerpt = {""};
    char *out = excerpt.text;
    ARRAY_EACH (byte, bytes.data, MIN(bytes.length, LONGEST_EXCERPT)) {
        if (*byte != '\r')
            *out++ = (char)(*byte == '\n' ? '|' : *byte >= ' ' && *byte <= '~' ? *byte : '?');
    }
    return excerpt;
}

void transcript_trace(const char *from, const char *to, struct slice message, struct slice reply)
{
    if (wanted != NULL && memmem(message.data, message.length, wanted, strlen(wanted)) != NULL)
        transcript_print("%s > %s: %s < %s", from, to, excerpt_of(message).text,
                         excerpt_of(reply).text);
}
