#include "config/users.h"

#include <openssl/crypto.h>
#include <openssl/sha.h>
#include <stdlib.h>

#include "base/memory.h"
#include "config/text.h"
#include "protocol/login.h"

static bool has_blank(struct slice text)
{
    for (size_t index = 0; index < text.length; index++) {
        if ((unsigned char)text.data[index] <= ' ')
            return true;
    }
    return false;
}

static bool add_user(struct users *users, struct slice line, bool keeps_first,
                     struct problem *problem)
{
    const char *colon = memchr(line.data, ':', line.length);
    if (colon == NULL || colon == line.data || colon + 1 == slice_end(line))
        return problem_set(problem, "write USER:PASSWORD");
    if (has_blank(line))
        return problem_set(problem,
                           "a user or a password cannot have a space or a control character");
    if (line.length > LOGIN_LONGEST_CREDENTIALS)
        return problem_set(problem, "it is longer than %d bytes", LOGIN_LONGEST_CREDENTIALS);
    char *credentials = memory_string(line);
    credentials[colon - line.data] = ' ';
    users->digests = memory_resize(users->digests, users->count + 1, sizeof *users->digests);
    SHA256((unsigned char *)credentials, line.length, users->digests[users->count++]);
    if (keeps_first && users->first == NULL) {
        users->first = credentials;
    } else {
        OPENSSL_cleanse(credentials, line.length);
        free(credentials);
    }
    return true;
}

bool users_parse(struct users *users, struct slice text, bool keeps_first, struct problem *problem)
{
    for (unsigned number = 1; text.length > 0; number++) {
        const char *newline = memchr(text.data, '\n', text.length);
        struct slice line = newline != NULL ? slice_between(text.data, newline) : text;
        text = slice_after(text, line.length + (newline != NULL));
        line = text_trim(line);
        bool is_comment = line.length == 0 || line.data[0] == '#' || line.data[0] == ';';
        if (!is_comment && !add_user(users, line, keeps_first, problem))
            return problem_prefix(problem, "its line %u", number);
    }
    return users->count > 0 || problem_set(problem, "the file has no USER:PASSWORD line");
}

void users_free(struct users *users)
{
    if (users->first != NULL)
        OPENSSL_cleanse(users->first, strlen(users->first));
    free(users->first);
    free(users->digests);
}

bool users_include(const struct users *users, struct slice credentials)
{
    unsigned char digest[USER_DIGEST_LENGTH];
    SHA256((const unsigned char *)credentials.data, credentials.length, digest);
    bool is_known = false;
    for (size_t index = 0; index < users->count; index++)
        is_known |= CRYPTO_memcmp(digest, users->digests[index], sizeof digest) == 0;
    return is_known;
}
