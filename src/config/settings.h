/* The one table that declares every setting, and the code that applies a value by it. */
#pragma once

#include "config/config.h"
#include "config/quantity.h"

enum section_kind {
    SECTION_PROXY,
    SECTION_POOL,
};

/* Adds one item of a repeatable setting to the list at `field`. */
typedef bool setting_adder(void *field, struct slice item, unsigned line, struct problem *problem);

/* A value is a quantity in `range`, a word from `choice`, either, a list for `add`, or else text.
 */
struct setting {
    enum section_kind section;
    const char *name;
    size_t offset;
    const char *default_text; /* NULL if there is none */
    struct quantity_range range;
    const char *(*choice)(size_t index); /* the word for each value; NULL after the last */
    setting_adder *add;
    const char *yields_to; /* a setting that, if given, cancels the default; or NULL */
    bool needs_restart;
    bool moves_keys;
    bool secures; /* the connections to a pool's servers */
};

extern const struct setting settings[];
extern const size_t setting_count;

/* `section` is the start of a proxy_config or a pool_config, as `kind` says. */
bool settings_apply(struct section *section, enum section_kind kind, struct slice name,
                    struct slice value, unsigned line, struct problem *problem);

/* Gives each setting that is still unset its default. */
void settings_apply_defaults(struct section *section, enum section_kind kind);

/* For a default that depends on other settings. `text` must be valid. */
void settings_default(struct section *section, const char *name, const char *text);

/* The canonical text of a setting, or "(none)". */
const char *settings_text(const struct section *section, const struct setting *setting);

enum section_kind settings_section_of(const char *name);

/* Where the named setting was written; 0 if it was not. */
unsigned settings_line(const struct section *section, const char *name);

/* Whether the file sets `name`. If so, any problem that follows is about that `line`. */
bool settings_is_set(const struct section *section, const char *name, unsigned *line);

/* Frees the canonical texts; lists belong to the section's owner. */
void settings_free(struct section *section);
