#include "config/secret.h"

#include <fcntl.h>
#include <limits.h>
#include <openssl/crypto.h>
#include <openssl/sha.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/memory.h"
#include "base/text.h"
#include "protocol/login.h"

#define LARGEST_SECRET 4096
#define LARGEST_FILE (4 * MIB)

static bool parse_hexadecimal(struct slice text, struct hash_secret *secret)
{
    if (text.length != 2 * sizeof secret->bytes)
        return false;
    for (size_t index = 0; index < sizeof secret->bytes; index++) {
        int high = OPENSSL_hexchar2int((unsigned char)text.data[2 * index]);
        int low = OPENSSL_hexchar2int((unsigned char)text.data[2 * index + 1]);
        if (high < 0 || low < 0)
            return false;
        secret->bytes[index] = (unsigned char)(high << 4 | low);
    }
    return true;
}

static bool read_file(struct secret *secret, const char *path, struct problem *problem)
{
    struct stat status;
    ssize_t length = -1;
    int descriptor = open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
    bool is_open = descriptor >= 0 && fstat(descriptor, &status) == 0;
    if (is_open && !S_ISREG(status.st_mode))
        problem_set(problem, "it is not a regular file");
    else if (is_open && (size_t)status.st_size > LARGEST_FILE)
        problem_set(problem, "the file is larger than %zu MiB", LARGEST_FILE / MIB);
    else if (!is_open ||
             (length =
                  read(descriptor, secret->bytes = memory_zeroed((size_t)status.st_size + 1, 1),
                       (size_t)status.st_size)) < 0)
        problem_set(
            problem, "cannot read the file: %m%s",
            strstr(path, "${") != NULL
                ? "; if ${ in its path is meant as a variable, set expand_variables = on in [proxy]"
                : "");
    if (descriptor >= 0)
        close(descriptor);
    secret->length = length > 0 ? (size_t)length : 0;
    return length >= 0;
}

/* How an editor saved the file must not change its meaning. */
static bool read_beside(struct secret *secret, const char *path, const char *beside,
                        struct problem *problem)
{
    char full_path[PATH_MAX];
    const char *slash = path[0] != '/' ? strrchr(beside, '/') : NULL;
    snprintf(full_path, sizeof full_path, "%.*s%s", slash != NULL ? (int)(slash + 1 - beside) : 0,
             beside, path);
    *secret = (struct secret){SLICE("")};
    if (!read_file(secret, full_path, problem))
        return false;
    struct slice text = {secret->bytes, secret->length};
    secret->text = slice_after(text, slice_starts_with(text, SLICE("\xef\xbb\xbf")) ? 3 : 0);
    if (text.length > 3 && slice_starts_with(text, SLICE("\xff\xfe")) && text.data[3] == '\0')
        return problem_set(problem, "the file is in UTF-16; save it as UTF-8");
    return true;
}

bool secret_read(struct secret *secret, const char *path, const char *beside,
                 struct problem *problem)
{
    return read_beside(secret, path, beside, problem) &&
           (secret->text.length > 0 || problem_set(problem, "the file is empty"));
}

void secret_forget(struct secret *secret)
{
    if (secret->bytes != NULL)
        OPENSSL_cleanse(secret->bytes, secret->length);
    free(secret->bytes);
}

static bool derive(const struct secret *secret, struct hash_secret *key, struct problem *problem)
{
    unsigned char digest[SHA256_DIGEST_LENGTH];
    if (secret->length < sizeof key->bytes || secret->length > LARGEST_SECRET)
        return problem_set(problem,
                           "the secret needs 16 to %d bytes; make one with: openssl rand -hex 16",
                           LARGEST_SECRET);
    struct slice text = text_trim(secret->text);
    if (!parse_hexadecimal(text, key))
        memcpy(key->bytes, SHA256((const unsigned char *)text.data, text.length, digest),
               sizeof key->bytes);
    return true;
}

bool secret_load(const char *path, const char *beside, struct hash_secret *key,
                 struct problem *problem)
{
    struct secret secret;
    bool is_loaded = read_beside(&secret, path, beside, problem) && derive(&secret, key, problem);
    secret_forget(&secret);
    return is_loaded;
}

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
