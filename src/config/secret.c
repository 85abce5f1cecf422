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
#include "config/text.h"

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
        problem_set(problem, "cannot read the file: %m");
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
