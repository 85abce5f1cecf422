#include "config/secret.h"

#include <fcntl.h>
#include <limits.h>
#include <openssl/crypto.h>
#include <openssl/sha.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "config/text.h"

#define LARGEST_SECRET 4096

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

/* How an editor saved the file must not change where keys go. */
static bool derive(struct slice text, struct hash_secret *secret, struct problem *problem)
{
    unsigned char digest[SHA256_DIGEST_LENGTH];
    if (text.length < sizeof secret->bytes || text.length > LARGEST_SECRET)
        return problem_set(problem,
                           "the secret needs 16 to %d bytes; make one with: openssl rand -hex 16",
                           LARGEST_SECRET);
    if (slice_starts_with(text, SLICE("\xef\xbb\xbf")))
        text = slice_after(text, 3);
    text = text_trim(text);
    if (text.length > 3 && slice_starts_with(text, SLICE("\xff\xfe")) && text.data[3] == '\0')
        return problem_set(problem, "the file is in UTF-16; save it as UTF-8");
    if (!parse_hexadecimal(text, secret))
        memcpy(secret->bytes, SHA256((const unsigned char *)text.data, text.length, digest),
               sizeof secret->bytes);
    return true;
}

bool secret_load(const char *path, const char *beside, struct hash_secret *secret,
                 struct problem *problem)
{
    char full_path[PATH_MAX];
    const char *slash = path[0] != '/' ? strrchr(beside, '/') : NULL;
    snprintf(full_path, sizeof full_path, "%.*s%s", slash != NULL ? (int)(slash + 1 - beside) : 0,
             beside, path);

    char text[LARGEST_SECRET + 1];
    struct stat status;
    ssize_t length = -1;
    int descriptor = open(full_path, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
    if (descriptor >= 0 && fstat(descriptor, &status) == 0 && !S_ISREG(status.st_mode))
        problem_set(problem, "it is not a regular file");
    else if (descriptor < 0 || (length = read(descriptor, text, sizeof text)) < 0)
        problem_set(problem, "cannot read the file: %m");
    if (descriptor >= 0)
        close(descriptor);
    bool loaded = length >= 0 && derive((struct slice){text, (size_t)length}, secret, problem);
    OPENSSL_cleanse(text, sizeof text);
    return loaded;
}
