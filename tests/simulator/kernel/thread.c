#include "simulator/kernel/thread.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

#include "simulator/kernel/chance.h"
#include "simulator/kernel/fibre.h"
#include "simulator/kernel/process.h"

static struct thread *current;
static struct chance scheduler;

void threads_init(void)
{
    scheduler = *CHANCE("scheduler");
}

static void resume(struct alarm *alarm)
{
    struct thread *thread = CONTAINER_OF(alarm, struct thread, alarm);
    struct process *process = thread->process;
    thread->is_held = process != NULL && process->pauses + thread->pauses > 0;
    if (thread->is_held)
        return;
    current = thread;
    bool has_ended = fibre_resume(thread->fibre);
    current = NULL;
    if (has_ended)
        thread_destroy(thread);
    if (process != NULL && process->state == PROCESS_EXITING)
        process_kill(process);
}

struct thread *thread_start(struct process *process, void (*run)(void *context), void *context)
{
    struct thread *thread = allocate(1, sizeof *thread);
    *thread = (struct thread){
        .process = process, .fibre = fibre_create(run, context), .alarm.ring = resume};
    if (process != NULL)
        list_append(&process->threads, &thread->node);
    thread_wake(thread);
    return thread;
}

struct thread *thread_current(void)
{
    return current;
}

void thread_wait(uint64_t until)
{
    /* Mutexes are only counted, which is right as long as no thread waits with one. */
    assert(current->mutexes_held == 0);
    int error = errno;
    if (until != NEVER)
        alarm_advance(&current->alarm, until);
    fibre_yield();
    errno = error;
}

void thread_sleep(uint64_t span)
{
    for (uint64_t until = time_now() + span; time_now() < until;)
        thread_wait(until);
}

void thread_wake(struct thread *thread)
{
    if (thread != NULL && thread != current)
        alarm_advance(&thread->alarm,
                      time_now() + chance_between(&scheduler, MICROSECOND, 40 * MICROSECOND));
}

void thread_destroy(struct thread *thread)
{
    alarm_cancel(&thread->alarm);
    list_remove(&thread->node);
    fibre_destroy(thread->fibre);
    free(thread);
}
