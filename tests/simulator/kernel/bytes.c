#include "simulator/kernel/bytes.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/array.h"

#define SMALLEST_CAPACITY 128

static void *checked(void *memory)
{
    if (memory == NULL) {
        fputs("the simulator is out of memory\n", stderr);
        abort();
    }
    return memory;
}

void *allocate(size_t count, size_t size)
{
    return checked(calloc(MAX(count, 1), size));
}

void *make_room(void *items, size_t count, size_t size)
{
    bool is_full = (count & (count - 1)) == 0;
    return is_full ? checked(reallocarray(items, MAX(2 * count, 1), size)) : items;
}

static void reserve(struct bytes *bytes, size_t more)
{
    size_t length = bytes_length(bytes);
    if (bytes->data != NULL && bytes->end + more <= bytes->capacity)
        return;
    size_t capacity = MAX(2 * length + more, SMALLEST_CAPACITY);
    char *data = checked(malloc(capacity));
    slice_put(data, bytes_contents(bytes));
    free(bytes->data);
    *bytes = (struct bytes){data, 0, length, capacity};
}

void bytes_append(struct bytes *bytes, struct slice more)
{
    reserve(bytes, more.length);
    slice_put(bytes->data + bytes->end, more);
    bytes->end += more.length;
}

void bytes_printf(struct bytes *bytes, const char *format, ...)
{
    for (size_t needed = 1;;) {
        reserve(bytes, needed);
        size_t room = bytes->capacity - bytes->end;
        va_list arguments;
        va_start(arguments, format);
        needed = (size_t)vsnprintf(bytes->data + bytes->end, room, format, arguments) + 1;
        va_end(arguments);
        if (needed <= room) {
            bytes->end += needed - 1;
            return;
        }
    }
}

void bytes_consume(struct bytes *bytes, size_t count)
{
    bytes->start += count;
    if (bytes->start == bytes->end)
        bytes->start = bytes->end = 0;
}

void bytes_free(struct bytes *bytes)
{
    free(bytes->data);
    *bytes = (struct bytes){0};
}
