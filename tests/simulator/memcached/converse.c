/*
 * Runs one simulated memcached on standard input and output, for test_conversations.py. Its clock
 * stands still, except that the line `clock UNIX_TIME` sets it and gets no reply.
 */
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/decimal.h"
#include "protocol/release.h"
#include "simulator/memcached/memcached.h"

#define MEBIBYTE ((size_t)1 << 20)

static _Noreturn void fail_with_usage(void)
{
    fputs("usage: converse [-r RELEASE] [-m MEBIBYTES] [-t UNIX_TIME] [-b BYTES] [-FMXW]\n"
          "  -t  when the server starts\n"
          "  -b  how much input it reads at a time\n"
          "  -W  client flags have 64 bits\n"
          "The other options are memcached's.\n",
          stderr);
    exit(2);
}

static uint64_t number_of(const char *text)
{
    uint64_t number;
    if (!decimal_parse(slice_of(text), &number) || number == 0)
        fail_with_usage();
    return number;
}

static uint64_t release_of(const char *text)
{
    struct slice rest = slice_of(text);
    uint64_t parts[3];
    for (size_t index = 0; index < COUNT_OF(parts); index++) {
        if (!decimal_take(&rest, &parts[index]))
            fail_with_usage();
        rest = slice_after(rest, slice_starts_with(rest, SLICE(".")));
    }
    return RELEASE_NUMBER(parts[0], parts[1], parts[2]);
}

struct arguments {
    struct memcached_options options;
    int64_t start;
    size_t piece_size;
};

static struct arguments read_arguments(int count, char **words)
{
    struct arguments arguments = {{RELEASE_NUMBER(1, 6, 18), MEBIBYTE, 64}, 1700000000, MEBIBYTE};
    struct memcached_options *options = &arguments.options;
    for (int option; (option = getopt(count, words, "r:m:t:b:FMXW")) != -1;) {
        if (option == 'r')
            options->release = release_of(optarg);
        else if (option == 'm')
            options->pages = number_of(optarg);
        else if (option == 't')
            arguments.start = (int64_t)number_of(optarg);
        else if (option == 'b')
            arguments.piece_size = number_of(optarg);
        else if (option == '?')
            fail_with_usage();
        options->refuses_flush |= option == 'F';
        options->refuses_eviction |= option == 'M';
        options->refuses_dumps |= option == 'X';
        options->has_wide_flags |= option == 'W';
    }
    if (optind < count)
        fail_with_usage();
    return arguments;
}

/* Returns how many bytes it has used, as memcached_run() does. */
static size_t run_one(struct memcached *server, struct memcached_session *session,
                      struct slice input, struct bytes *output)
{
    if (session->skipping > 0 || !slice_starts_with(input, SLICE("clock ")))
        return memcached_run(server, session, input, output);
    struct slice rest = slice_after(input, strlen("clock "));
    uint64_t time;
    if (!decimal_take(&rest, &time) || !slice_starts_with(rest, SLICE("\r\n")))
        return 0;
    memcached_set_time(server, (int64_t)time);
    return input.length - rest.length + strlen("\r\n");
}

int main(int count, char **words)
{
    struct arguments arguments = read_arguments(count, words);
    struct memcached *server = memcached_create(&arguments.options, NULL, arguments.start);
    struct memcached_session session = {0};
    struct bytes input = {0}, output = {0};
    char *piece = allocate(arguments.piece_size, 1);
    for (ssize_t length;
         !session.has_ended && (length = read(STDIN_FILENO, piece, arguments.piece_size)) > 0;) {
        bytes_append(&input, (struct slice){piece, (size_t)length});
        for (size_t used; (used = run_one(server, &session, bytes_contents(&input), &output)) > 0;)
            bytes_consume(&input, used);
        fwrite(bytes_contents(&output).data, 1, bytes_length(&output), stdout);
        fflush(stdout);
        bytes_consume(&output, bytes_length(&output));
    }
    free(piece);
    bytes_free(&input);
    bytes_free(&output);
    memcached_destroy(server);
    return ferror(stdout) != 0;
}
