#include "cli/keys.h"

#include <stdlib.h>

#include "base/log.h"
#include "cli/cli.h"
#include "protocol/token.h"

bool keys_visit(struct slice key, key_visitor *visit, void *context)
{
    if (key.length == 0 || key.length > KEY_MAX_LENGTH) {
        cli_fail("bad key \"%s\": a key has 1 to %d bytes", log_escape(key).text, KEY_MAX_LENGTH);
        return false;
    }
    visit(context, key);
    return true;
}

bool keys_read(FILE *file, key_visitor *visit, void *context)
{
    char *line = NULL;
    size_t capacity = 0;
    bool all_valid = true;
    bool is_first = true;
    for (ssize_t length; (length = getline(&line, &capacity, file)) > 0; is_first = false) {
        struct slice key = {line, (size_t)length};
        if (is_first && (slice_starts_with(key, SLICE("\xff\xfe")) ||
                         slice_starts_with(key, SLICE("\xfe\xff")))) {
            all_valid = !cli_fail("the keys are in UTF-16; save them as UTF-8");
            break;
        }
        if (is_first && slice_starts_with(key, SLICE("\xef\xbb\xbf")))
            key = slice_after(key, 3);
        key.length -= key.length > 0 && key.data[key.length - 1] == '\n';
        key.length -= key.length > 0 && key.data[key.length - 1] == '\r';
        if (key.length > 0)
            all_valid &= keys_visit(key, visit, context);
    }
    if (ferror(file))
        all_valid = !cli_fail("cannot read the keys: %m");
    free(line);
    return all_valid;
}

bool keys_read_file(const char *path, key_visitor *visit, void *context)
{
    FILE *file = strcmp(path, "-") == 0 ? stdin : fopen(path, "re");
    if (file == NULL)
        return !cli_fail("cannot read %s: %m", path);
    int first;
    while ((first = getc(file)) == '\n' || first == '\r')
        continue;
    bool is_empty = ungetc(first, file) == EOF && !ferror(file);
    bool all_valid = is_empty ? !cli_fail("%s has no keys", path) : keys_read(file, visit, context);
    if (file != stdin)
        fclose(file);
    return all_valid;
}
