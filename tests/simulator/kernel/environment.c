/* What a process finds around it: its file, names, limits and standard error. */
#include <errno.h>
#include <stdarg.h>

#include "simulator/kernel/process.h"
#include "simulator/kernel/substitutes.h"
#include "simulator/kernel/transcript.h"

#define MOST_DESCRIPTORS 65536

FILE *simulated_fopen(const char *path, const char *mode)
{
    struct slice config = bytes_contents(process_current()->config);
    errno = ENOENT;
    return strcmp(path, CONFIG_PATH) == 0 ? fmemopen((char *)config.data, config.length, "r")
                                          : NULL;
}

/* Only `watch` would need a file's status. */
int simulated_stat(const char *path, struct stat *status)
{
    errno = ENOENT;
    return -1;
}

char *simulated_getenv(const char *name)
{
    return NULL;
}

/* Each is the first process of its container. */
pid_t simulated_getpid(void)
{
    return 1;
}

int simulated_gethostname(char *out, size_t size)
{
    snprintf(out, size, "%s", process_current()->name);
    return 0;
}

ssize_t simulated_getrandom(void *out, size_t size, unsigned flags)
{
    ARRAY_EACH (byte, (unsigned char *)out, size)
        *byte = (unsigned char)chance_bits(&process_current()->chance);
    return (ssize_t)size;
}

int simulated_getrlimit(__rlimit_resource_t resource, struct rlimit *limit)
{
    *limit = (struct rlimit){MOST_DESCRIPTORS, MOST_DESCRIPTORS};
    return 0;
}

int simulated_setrlimit(__rlimit_resource_t resource, const struct rlimit *limit)
{
    return 0;
}

int simulated_getrusage(__rusage_who_t who, struct rusage *usage)
{
    *usage = (struct rusage){0};
    return 0;
}

int simulated_mallopt(int parameter, int value)
{
    return 1;
}

int simulated_prctl(int option, ...)
{
    return 0;
}

sighandler_t simulated_signal(int number, sighandler_t handler)
{
    return SIG_DFL;
}

/* The log */

FILE *simulated_stderr;

/* The transcript has the true time, so a line loses the one that its process has put first. */
static ssize_t write_line(void *unused, const char *bytes, size_t size)
{
    const char *space = size > 0 && bytes[0] == '2' ? memchr(bytes, ' ', size) : NULL;
    struct slice line = slice_between(space != NULL ? space + 1 : bytes, bytes + size);
    if (process_current() != NULL && line.length > 0)
        transcript_print("%s %.*s", process_current()->name, (int)line.length - 1, line.data);
    return (ssize_t)size;
}

__attribute__((constructor)) static void open_standard_error(void)
{
    simulated_stderr = fopencookie(NULL, "w", (cookie_io_functions_t){.write = write_line});
    setlinebuf(simulated_stderr);
}

struct site_limit {
    const struct log_limit *site;
    struct log_limit limit;
};

/* A log statement's rate limit is a static variable, which the processes must not share. */
static struct log_limit *own_limit(struct process *process, const struct log_limit *site)
{
    ARRAY_EACH (known, process->log_limits, process->log_limit_count) {
        if (known->site == site)
            return &known->limit;
    }
    APPEND(process->log_limits, process->log_limit_count, (struct site_limit){site});
    return &process->log_limits[process->log_limit_count - 1].limit;
}

void simulated_log_write(enum log_level level, struct log_limit *site, const char *format, ...)
{
    if (process_current() == NULL)
        return;
    char message[1024];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    /* No other thread may run meanwhile, since it could move the limits. */
    thread_current()->mutexes_held++;
    log_write(level, site != NULL ? own_limit(process_current(), site) : NULL, "%s", message);
    thread_current()->mutexes_held--;
}
