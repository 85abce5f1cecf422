/*
 * This module writes JSON for the log, admin/ and cli/, on the caller's thread. The caller owns the
 * stream `out` and zeroes the rest. `name` is NULL for an array's items and for the root.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

struct json {
    FILE *out;
    bool needs_comma;
};

/* `bracket` is { or [ for json_open(), and the matching } or ] for json_close(). */
void json_open(struct json *json, const char *name, char bracket);
void json_close(struct json *json, char bracket);

/* A NULL `text` is written as null. Any other must be UTF-8. */
void json_text(struct json *json, const char *name, const char *text);
/* An empty `text` is written as null. */
void json_text_if_any(struct json *json, const char *name, const char *text);
void json_count(struct json *json, const char *name, uint64_t count);
void json_number(struct json *json, const char *name, double number);
/* A negative figure stands for an unknown one, and is written as null. */
void json_figure(struct json *json, const char *name, double figure);
void json_flag(struct json *json, const char *name, bool flag);
