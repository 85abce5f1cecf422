#include "simulator/kernel/process.h"

#include "simulator/kernel/descriptor.h"
#include "simulator/kernel/event_loop.h"
#include "simulator/kernel/substitutes.h"

#define CALLS_FOR_A_STALL 16
#define LONGEST_UPTIME (100000 * SECOND)

int program_main(int count, char **arguments);

static void run_main(void *context)
{
    struct process *process = context;
    char *arguments[] = {"mcring", "-c", CONFIG_PATH, NULL};
    /* The program reads its options without waiting, so all processes can share getopt's state. */
    optind = 0;
    int status = program_main(COUNT_OF(arguments) - 1, arguments);
    process->state = PROCESS_EXITING;
    process->exited(process, status);
}

void process_start(struct process *process)
{
    list_init(&process->threads);
    list_init(&process->bases);
    process->uptime = chance_between(&process->chance, 10 * SECOND, LONGEST_UPTIME);
    thread_start(process, run_main, process);
}

struct process *process_current(void)
{
    struct thread *thread = thread_current();
    return thread != NULL ? thread->process : NULL;
}

void process_kill(struct process *process)
{
    process->state = PROCESS_ENDED;
    event_loops_free(process);
    descriptors_close_all(process);
    LIST_EACH (node, &process->threads)
        thread_destroy(CONTAINER_OF(node, struct thread, node));
    memory_account_free_all(&process->memory);
    free(process->log_limits);
}

/* Threads end in the reverse order, so a number never passes to another of the lasting ones. */
static void count_pause(struct process *process, enum pause pause, size_t number, unsigned step)
{
    *(pause == PAUSE_THREAD ? &process->thread_pauses : &process->pauses) += step;
    LIST_EACH (node, &process->threads) {
        struct thread *thread = CONTAINER_OF(node, struct thread, node);
        if (pause == PAUSE_THREAD && number-- == 0 && (step == 1 || thread->pauses > 0))
            thread->pauses += step;
        if (thread->is_held)
            thread_wake(thread);
    }
}

void process_pause(struct process *process, enum pause pause, size_t thread)
{
    count_pause(process, pause, thread, 1);
    if (pause == PAUSE_WITH_CLOCK && process->suspensions++ == 0)
        process->suspended_at = time_now();
}

void process_resume(struct process *process, enum pause pause, size_t thread)
{
    count_pause(process, pause, thread, -1U);
    if (pause == PAUSE_WITH_CLOCK && --process->suspensions == 0)
        process->time_suspended += time_now() - process->suspended_at;
}

bool process_is_paused(const struct process *process)
{
    return process->pauses + process->thread_pauses > 0;
}

void process_maybe_stall(void)
{
    struct process *process = process_current();
    if (process->longest_stall > 0 && thread_current()->mutexes_held == 0 &&
        chance_one_in(&process->chance, CALLS_FOR_A_STALL))
        thread_sleep(chance_magnitude(&process->chance, MICROSECOND, process->longest_stall));
}

/* Clocks */

static uint64_t with_drift(uint64_t span, int64_t millionths)
{
    return span + (uint64_t)((int64_t)(span / 1000) * millionths / 1000);
}

static uint64_t boot_clock(const struct process *process)
{
    return process->uptime + with_drift(time_now(), process->drift);
}

uint64_t process_clock(const struct process *process)
{
    return process->uptime + with_drift(time_now() - process->time_suspended, process->drift);
}

uint64_t process_coarse_clock(const struct process *process)
{
    return process_clock(process) / process->tick * process->tick;
}

static uint64_t wall_clock(const struct process *process)
{
    return FIRST_UNIX_TIME * SECOND + time_now() + (uint64_t)process->wall_clock_error;
}

void process_wait(uint64_t until)
{
    const struct process *process = process_current();
    uint64_t now = process_clock(process);
    thread_wait(until == NEVER ? NEVER
                               : time_now() + MICROSECOND +
                                     with_drift(MAX(until, now) - now, -process->drift));
}

int simulated_clock_gettime(clockid_t clock, struct timespec *out)
{
    const struct process *process = process_current();
    uint64_t now = process == NULL                   ? time_now()
                   : clock == CLOCK_MONOTONIC        ? process_clock(process)
                   : clock == CLOCK_MONOTONIC_COARSE ? process_coarse_clock(process)
                   : clock == CLOCK_BOOTTIME         ? boot_clock(process)
                                                     : wall_clock(process);
    *out = (struct timespec){(time_t)(now / SECOND), (long)(now % SECOND)};
    return 0;
}

int simulated_clock_getres(clockid_t clock, struct timespec *out)
{
    *out =
        (struct timespec){0, clock == CLOCK_MONOTONIC_COARSE ? (long)process_current()->tick : 1};
    return 0;
}

time_t simulated_time(time_t *unused)
{
    struct timespec now;
    simulated_clock_gettime(CLOCK_REALTIME, &now);
    return now.tv_sec;
}

int simulated_nanosleep(const struct timespec *span, struct timespec *left)
{
    const struct process *process = process_current();
    uint64_t until = process_clock(process) + nanoseconds_of(span);
    while (process_clock(process) < until)
        process_wait(until);
    return 0;
}

int simulated_usleep(useconds_t span)
{
    return simulated_nanosleep(&(struct timespec){0, (long)(span * MICROSECOND)}, NULL);
}
