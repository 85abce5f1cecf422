/* Prints a running proxy's answer to `stats status` or `stats fleet`, or to their JSON forms. */
#include <stdlib.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/printable.h"
#include "base/quantity.h"
#include "cli/cli.h"
#include "cli/target.h"
#include "protocol/login.h"
#include "protocol/reply.h"
#include "steering/roll_call.h"

#define WATCH_US 2000000
#define POLL_US 500000
#define LARGEST_STATUS (64 * MIB)
#define WAITING "waiting: "
#define CLEAR_LINE "\r\033[K"
#define CLEAR_SCREEN "\033[H\033[2J"

struct wishes {
    bool is_of_fleet;
    const char *path;
    const char *users_file;
    bool is_json;
    bool watches;
    bool waits;
    uint64_t timeout; /* In milliseconds, or 0 for none. */
};

struct snapshot {
    bool is_json;
    bool is_of_fleet;
    bool is_healthy;
    bool is_settled;
    char *text;
    size_t length;
};

/* Asking */

/* Whatever answers there must not be able to control the terminal. */
static void put_printable(FILE *out, struct slice text)
{
    char *printable = memory_resize(NULL, text.length + 1, 1);
    printable_copy(printable, text.length + 1, text);
    fputs(printable, out);
    free(printable);
}

static void take_line(struct snapshot *answer, FILE *out, struct slice line)
{
    answer->is_healthy |= slice_equal(line, SLICE("STAT health healthy"));
    answer->is_settled |= slice_equal(line, SLICE("STAT settled 1"));
    if (!slice_starts_with(line, answer->is_json ? SLICE("STAT json ") : SLICE("STAT text ")))
        return;
    put_printable(out, slice_after(line, strlen("STAT text ")));
    fputs(answer->is_json ? "" : "\n", out);
}

static bool explain(struct slice line, struct problem *problem)
{
    if (login_is_demanded(line))
        return problem_set(problem, "it asks for a login; give -c FILE or --auth-file FILE");
    if (slice_starts_with(SLICE(ERROR_TOO_MANY_CLIENTS), line) && line.length > strlen("ERROR"))
        return problem_set(
            problem, "it takes no more clients: max_clients or its limit on open files is reached");
    return problem_set(problem,
                       "it answered \"%s\", so it is no mcring, or one from before this command",
                       log_escape(line).text);
}

static bool ask(struct line_stream *lines, void *context)
{
    struct snapshot *answer = context;
    struct slice line;
    free(answer->text);
    *answer = (struct snapshot){answer->is_json, answer->is_of_fleet};
    FILE *out = memory_check(open_memstream(&answer->text, &answer->length));
    static const char *const groups[2][2] = {{"status", "json"}, {"fleet", "fleet-json"}};
    lines->timeout += answer->is_of_fleet ? ROLL_CALL_LONGEST_MS : 0;
    bool is_read =
        line_stream_printf(lines, "stats %s\r\n", groups[answer->is_of_fleet][answer->is_json]);
    while (is_read && (is_read = line_stream_read(lines, &line)) &&
           slice_starts_with(line, SLICE("STAT ")) && ftell(out) < (long)LARGEST_STATUS)
        take_line(answer, out, line);
    fputs(answer->is_json && ftell(out) > 0 ? "\n" : "", out);
    fclose(out);
    return is_read && ((slice_equal(line, SLICE("END")) && answer->length > 0) ||
                       explain(line, &lines->problem));
}

/* Showing */

/* A wait says on standard error what it is waiting for: once, or on a terminal in a line that
 * changes. */
static void tell_progress(const char *text, bool *has_told)
{
    struct winsize window = {0};
    size_t length = strcspn(text, "\n");
    if (isatty(STDERR_FILENO)) {
        /* A line that wraps could not be rewritten. */
        if (ioctl(STDERR_FILENO, TIOCGWINSZ, &window) == 0 && window.ws_col > sizeof WAITING)
            length = MIN(length, window.ws_col - sizeof WAITING);
        fprintf(stderr, CLEAR_LINE WAITING "%.*s", (int)length, text);
    } else if (!*has_told) {
        fprintf(stderr, WAITING "%.*s\n", (int)length, text);
    }
    *has_told = true;
}

/* After a wait that has ended well, the verdict says all there is to say. */
static void put_answer(const struct snapshot *answer, const struct wishes *wishes)
{
    if (wishes->waits && !wishes->watches && answer->is_settled && answer->is_healthy)
        printf("%.*s\n", (int)strcspn(answer->text, "\n"), answer->text);
    else
        fputs(answer->text, stdout);
}

static int show(const struct target *target, const struct wishes *wishes)
{
    struct snapshot answer = {wishes->is_json, wishes->is_of_fleet};
    struct problem problem;
    uint64_t began = clock_milliseconds();
    bool has_answered, has_told = false, is_over = false;
    for (; !is_over; usleep(is_over ? 0 : wishes->watches ? WATCH_US : POLL_US)) {
        has_answered = target_ask(target, ask, &answer, &problem) ||
                       problem_prefix(&problem, "no status from %s", target->address.text);
        bool is_late = wishes->timeout > 0 && clock_milliseconds() - began >= wishes->timeout;
        is_over = wishes->waits ? is_late || (has_answered && answer.is_settled) : !wishes->watches;
        if (wishes->watches && !wishes->is_json)
            fputs(isatty(STDOUT_FILENO) ? CLEAR_SCREEN : "\n", stdout);
        if (is_over && has_told && isatty(STDERR_FILENO))
            fputs(CLEAR_LINE, stderr);
        if (has_answered && (is_over || wishes->watches))
            put_answer(&answer, wishes);
        is_over |= fflush(stdout) != 0;
        if (!has_answered && (is_over || wishes->watches))
            cli_fail("%s", problem.text);
        else if (!is_over && !wishes->watches && !(has_answered && wishes->is_json))
            tell_progress(has_answered ? answer.text : problem.text, &has_told);
    }
    free(answer.text);
    if (has_answered && wishes->waits && !answer.is_settled)
        return cli_fail("the proxy has not settled in time");
    return has_answered && answer.is_healthy ? EXIT_SUCCESS : EXIT_FAILURE;
}

/* Options */

static bool read_users(const struct target *target, const char *given, struct users *users,
                       struct problem *problem)
{
    if (given == NULL && target->users_file == NULL)
        return true;
    struct secret file = {SLICE("")};
    bool is_read = secret_read(&file, given != NULL ? given : target->users_file,
                               given != NULL ? "" : target->config_path, problem) &&
                   users_parse(users, file.text, true, problem);
    secret_forget(&file);
    return is_read || problem_prefix(problem, given != NULL ? "--auth-file" : "listen_auth_file");
}

static void read_options(int count, char **arguments, struct wishes *wishes, struct target *target)
{
    static const struct quantity_range timeouts = {QUANTITY_DURATION, 1, 30 * DAY_MS};
    static const struct option options[] = {OPTION_CONFIG,
                                            {"tls", no_argument, NULL, 't'},
                                            {"tls-cert", required_argument, NULL, 'r'},
                                            {"auth-file", required_argument, NULL, 'a'},
                                            {"json", no_argument, NULL, 'j'},
                                            {"watch", no_argument, NULL, 'w'},
                                            {"wait", required_argument, NULL, 's'},
                                            {"timeout", required_argument, NULL, 'o'},
                                            OPTIONS_END};
    struct problem problem;
    for (int option; (option = cli_option(count, arguments, options)) != -1;) {
        wishes->path = option == 'c' ? optarg : wishes->path;
        wishes->users_file = option == 'a' ? optarg : wishes->users_file;
        wishes->is_json |= option == 'j';
        wishes->watches |= option == 'w';
        wishes->waits |= option == 's';
        target->is_tls |= option == 't' || option == 'r';
        target->certificate_file = option == 'r' ? optarg : target->certificate_file;
        if (option == 's' && strcmp(optarg, "settled") != 0)
            exit(cli_misuse("the only thing to wait for is: --wait settled"));
        if (option == 'o' &&
            !quantity_parse(slice_of(optarg), &timeouts, &wishes->timeout, &problem))
            exit(cli_misuse("--timeout: %s", problem.text));
    }
}

static int find_and_show(struct target *target, const struct wishes *wishes, const char *address)
{
    struct users users = {0};
    struct problem problem;
    bool is_found = target_find(target, wishes->path, address, &problem) &&
                    read_users(target, wishes->users_file, &users, &problem);
    target->credentials = users.first;
    int status = is_found ? show(target, wishes) : cli_fail("%s", problem.text);
    users_free(&users);
    target_free(target);
    return status;
}

int status_main(int count, char **arguments)
{
    struct wishes wishes = {0};
    struct target target = {.tolerates_mistakes = true};
    read_options(count, arguments, &wishes, &target);
    if (count - optind > (wishes.path == NULL ? 1 : 0) || (wishes.timeout > 0 && !wishes.waits))
        return cli_misuse("usage: mcring status [ADDR | -c FILE] [--json] [--watch] "
                          "[--wait settled [--timeout TIME]]");
    return find_and_show(&target, &wishes, arguments[optind]);
}

int status_of_fleet_main(int count, char **arguments)
{
    struct wishes wishes = {.is_of_fleet = true};
    struct target target = {.tolerates_mistakes = true};
    /* The caller has been through the options, and has checked that "status" is the first operand.
     */
    optind = 0;
    read_options(count, arguments, &wishes, &target);
    return find_and_show(&target, &wishes, arguments[optind + 1]);
}
