#include "config/mistakes.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/memory.h"
#include "base/text.h"
#include "config/load.h"
#include "config/settings.h"

#define MOST_ATTEMPTS 200

/* The file as lines that can be replaced. */
struct draft {
    char **lines;
    size_t count;
    bool is_dropped[SETTING_LIMIT]; /* A line of that setting has been taken out. */
    bool lacks_section;
};

static void keep(struct mistakes *mistakes, const struct problem *mistake)
{
    ARRAY_EACH (known, mistakes->items, mistakes->count) {
        if (strcmp(known->text, mistake->text) == 0)
            return;
    }
    mistakes->items = memory_resize(mistakes->items, mistakes->count + 1, sizeof *mistake);
    size_t place = mistakes->count++;
    for (; place > 0 && mistakes->items[place - 1].line > mistake->line; place--)
        mistakes->items[place] = mistakes->items[place - 1];
    mistakes->items[place] = *mistake;
}

void mistakes_add(void *context, const struct problem *mistake)
{
    struct mistakes *mistakes = context;
    struct problem placed = *mistake;
    problem_prefix(&placed, "%s:%u", mistakes->path, MAX(mistake->line, 1));
    keep(mistakes, &placed);
}

void mistakes_report(struct mistakes *mistakes)
{
    ARRAY_EACH (mistake, mistakes->items, mistakes->count)
        fprintf(stderr, "%s\n", mistake->text);
    free(mistakes->items);
}

/* Editing the draft */

static void split(struct draft *draft, char *text)
{
    for (char *line; (line = strsep(&text, "\n")) != NULL;) {
        draft->lines = memory_resize(draft->lines, draft->count + 1, sizeof *draft->lines);
        draft->lines[draft->count++] = memory_string(text_strip_comment(text_trim(slice_of(line))));
    }
}

static char *join(const struct draft *draft)
{
    char *text;
    size_t length;
    FILE *out = memory_check(open_memstream(&text, &length));
    ARRAY_EACH (line, draft->lines, draft->count)
        fprintf(out, "%s\n", *line);
    fclose(out);
    return text;
}

static void replace(struct draft *draft, size_t index, const char *start, struct slice rest)
{
    char *line = memory_zeroed(strlen(start) + rest.length + 1, 1);
    slice_put(stpcpy(line, start), rest);
    free(draft->lines[index]);
    draft->lines[index] = line;
}

static bool has_word(const char *text, const char *word)
{
    for (const char *found = text; (found = strstr(found, word)) != NULL; found++) {
        unsigned char after = (unsigned char)found[strlen(word)];
        if ((found == text || strchr(" \"", found[-1])) && !isalnum(after) && after != '_')
            return true;
    }
    return false;
}

/* A misspelt name stands for the setting that the message suggests. */
static const struct setting *setting_meant(struct slice name, const char *message)
{
    const char *suggestion =
        strstr(message, "unknown setting") ? strstr(message, "did you mean") : NULL;
    ARRAY_EACH (setting, settings, setting_count) {
        if (suggestion != NULL ? has_word(suggestion, setting->name) : text_is(name, setting->name))
            return setting;
    }
    return NULL;
}

/* Only the first item of a list is taken out, since the others may have mistakes of their own. */
static void drop_setting(struct draft *draft, size_t index, const char *message)
{
    struct slice value = slice_of(draft->lines[index]), name = text_split(&value, "=:");
    const struct setting *setting = setting_meant(name, message);
    char start[96] = "";
    text_split(&value, ",");
    if (setting != NULL && setting->add != NULL && value.length > 0 &&
        text_is(name, setting->name)) {
        snprintf(start, sizeof start, "%s = ", setting->name);
        replace(draft, index, start, value);
        return;
    }
    /* A pool that had something like a server must not be faulted for having none. */
    bool was_server =
        setting != NULL && (strcmp(setting->name, "server") == 0 ||
                            strncmp(setting->name, "discover", strlen("discover")) == 0);
    if (was_server && strstr(message, "belongs in") == NULL &&
        strstr(draft->lines[index], ".invalid.") == NULL)
        snprintf(start, sizeof start, "server = line-%zu.invalid.", index + 1);
    else if (setting != NULL && !was_server)
        draft->is_dropped[setting - settings] = true;
    replace(draft, index, start, SLICE(""));
}

static void drop_section(struct draft *draft, size_t index)
{
    draft->lacks_section = true;
    do
        replace(draft, index++, "", SLICE(""));
    while (index < draft->count && draft->lines[index][0] != '[');
}

/* A header that is misspelt is taken for that of the section to which its first setting belongs. */
static void mend_header(struct draft *draft, size_t index)
{
    size_t next = index + 1;
    while (next < draft->count && draft->lines[next][0] == '\0')
        next++;
    struct slice value = slice_of(next < draft->count ? draft->lines[next] : "");
    const struct setting *first = setting_meant(text_split(&value, "=:"), "");
    char header[48] = "[proxy]";
    if (first != NULL && first->section == SECTION_POOL)
        snprintf(header, sizeof header, "[pool line-%zu]", index + 1);
    if (first == NULL || strcmp(draft->lines[index], header) == 0) {
        drop_section(draft, index);
        return;
    }
    draft->lacks_section = true;
    replace(draft, index, header, SLICE(""));
}

/* Searching */

/* Whether a fault of the file as a whole may be there only because of what was taken out. */
static bool is_consequence(const struct draft *draft, const char *message, bool is_of_section)
{
    ARRAY_EACH (setting, settings, setting_count) {
        if (draft->is_dropped[setting - settings] && has_word(message, setting->name))
            return true;
    }
    bool is_about_pools = has_word(message, "prefix") || has_word(message, "no pool");
    return (is_of_section && draft->lacks_section && is_about_pools) ||
           strstr(message, ".invalid.") != NULL;
}

/* Returns false if the mistake cannot be taken out. */
static bool take_out(struct mistakes *mistakes, struct draft *draft, const struct problem *mistake,
                     bool is_read)
{
    size_t index = MIN(MAX(mistake->line, 1), draft->count) - 1;
    const char *message = mistake->text + strlen(mistakes->path), *line = draft->lines[index];
    bool is_header = line[0] == '[', is_nowhere = mistake->line == 0 || line[0] == '\0';
    bool is_mended = strcmp(line, "[proxy]") == 0 && draft->lacks_section;
    if (is_read ? !is_consequence(draft, message, is_header || is_nowhere) : !is_mended)
        keep(mistakes, mistake);
    if (is_nowhere)
        return false;
    if (!is_header)
        drop_setting(draft, index, message);
    else if (is_read)
        drop_section(draft, index);
    else
        mend_header(draft, index);
    return true;
}

static struct config *load_what_is_valid(struct mistakes *mistakes, struct draft *draft)
{
    for (size_t attempt = 0; attempt < MOST_ATTEMPTS; attempt++) {
        struct problem mistake = {0};
        bool is_read = false;
        char *text = join(draft);
        struct config *config = config_parse(
            slice_of(text), mistakes->path,
            &(struct config_context){.loads_access = true, .is_read = &is_read}, &mistake);
        free(text);
        if (config != NULL || !take_out(mistakes, draft, &mistake, is_read))
            return config;
    }
    return NULL;
}

struct config *mistakes_find(struct mistakes *mistakes)
{
    struct problem first = {0}, ignored = {0};
    struct config *config =
        config_load(mistakes->path, &(struct config_context){.loads_access = true}, &first);
    if (config != NULL)
        return config;
    keep(mistakes, &first);
    size_t length;
    char *bytes = config_read_file(mistakes->path, &length, &ignored);
    char *text = bytes != NULL ? text_decode((struct slice){bytes, length}, &ignored) : NULL;
    struct draft draft = {0};
    if (text != NULL) {
        split(&draft, text);
        config = load_what_is_valid(mistakes, &draft);
    }
    ARRAY_EACH (line, draft.lines, draft.count)
        free(*line);
    free(draft.lines);
    free(text);
    free(bytes);
    return config;
}
