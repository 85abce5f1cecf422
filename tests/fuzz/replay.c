/* Stands in for libFuzzer, so that the tests can run a target's seeds without a build by clang. */
#include <stdio.h>

#include "fuzz.h"

static bool replay(const char *path)
{
    static uint8_t input[1 << 20];
    FILE *file = fopen(path, "rb");
    if (file == NULL)
        return false;
    size_t size = fread(input, 1, sizeof input, file);
    bool is_whole = feof(file);
    fclose(file);
    /* In a block of just this size, the sanitizer sees any read past the end. */
    uint8_t *copy = is_whole && size > 0 ? malloc(size) : NULL;
    if (copy == NULL)
        return false;
    LLVMFuzzerTestOneInput(memcpy(copy, input, size), size);
    free(copy);
    return true;
}

int main(int argc, char **argv)
{
    for (int index = 1; index < argc; index++) {
        if (!replay(argv[index])) {
            fprintf(stderr, "%s is unreadable, empty or too large\n", argv[index]);
            return 1;
        }
    }
    printf("%s: replayed %d inputs\n", argv[0], argc - 1);
    return 0;
}
