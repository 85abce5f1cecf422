/*
 * One constant table declares every setting. The loader applies values by it to a section that it
 * is building; whoever compares or lists settings reads it, on any thread.
 */
#pragma once

#include "base/quantity.h"
#include "config/config.h"

enum section_kind {
    SECTION_PROXY,
    SECTION_POOL,
};

/* An adder appends one item, written on line `problem->line`, to the list at `field`. */
typedef bool setting_adder(void *field, struct slice item, struct problem *problem);

/* A setting with neither `range`, `choice` nor `add` is text. It may have a range and choices. */
struct setting {
    enum section_kind section;
    const char *name;
    size_t offset;
    const char *default_text; /* This is NULL if the setting has no default. */
    struct quantity_range range;
    const char *(*choice)(size_t index); /* This gives each value's word, and then NULL. */
    setting_adder *add;
    const char *yields_to; /* If the setting with this name is given, the default is left out. */
    bool needs_restart;
    bool moves_keys;
    bool takes_comment_marks; /* Its usual value has a # inside, which needs no quotes. */
    bool secures;             /* The setting secures the connections to a pool's servers. */
};

extern const struct setting settings[];
extern const size_t setting_count;

/* Applies the setting on line `problem->line`. `section` starts the struct that `kind` names. */
bool settings_apply(struct section *section, enum section_kind kind, struct slice name,
                    struct slice value, struct problem *problem);

/* Sets a value, or adds one item, that is not empty and has no quotes or comment to remove. */
bool settings_set_literal(struct section *section, const struct setting *setting,
                          struct slice value, struct problem *problem);

/* Gives each setting that is still unset its default. */
void settings_apply_defaults(struct section *section, enum section_kind kind);

/* Sets a default that depends on other settings, unless `name` is set. `text` must be valid. */
void settings_default(struct section *section, const char *name, const char *text);

/* Returns the canonical text of a setting, or "(none)". */
const char *settings_text(const struct section *section, const struct setting *setting);

enum section_kind settings_section_of(const char *name);

/* Returns the line on which the named setting was written, or 0 if it was not. */
unsigned settings_line(const struct section *section, const char *name);

/* Returns whether the file sets `name`. If so, points `problem->line` at that setting. */
bool settings_is_set(const struct section *section, const char *name, struct problem *problem);

/* Makes a setting read as unset in the log and in `stats settings`. */
void settings_forget(struct section *section, const char *name);
