/* POSIX threads and semaphores, on the simulator's threads. */
#include <errno.h>

#include "simulator/kernel/process.h"
#include "simulator/kernel/substitutes.h"

/* At most one thread waits for each of the program's semaphores. */
struct __attribute__((may_alias)) semaphore {
    unsigned count;
    struct thread *waiter;
};

/* It is charged to its process, so one that is never joined shows as a leak. */
struct posix_thread {
    void *(*run)(void *context);
    void *context;
    sem_t has_returned;
    bool is_detached;
};

static struct semaphore *semaphore_of(sem_t *semaphore)
{
    _Static_assert(sizeof(struct semaphore) <= sizeof(sem_t), "it must fit");
    return (struct semaphore *)semaphore;
}

int simulated_sem_init(sem_t *semaphore, int is_shared, unsigned count)
{
    *semaphore_of(semaphore) = (struct semaphore){count};
    return 0;
}

int simulated_sem_destroy(sem_t *semaphore)
{
    return 0;
}

int simulated_sem_post(sem_t *semaphore)
{
    semaphore_of(semaphore)->count++;
    thread_wake(semaphore_of(semaphore)->waiter);
    return 0;
}

static int wait_until(struct semaphore *semaphore, uint64_t until)
{
    semaphore->waiter = thread_current();
    while (semaphore->count == 0 && process_clock(process_current()) < until)
        process_wait(until);
    semaphore->waiter = NULL;
    if (semaphore->count == 0) {
        errno = ETIMEDOUT;
        return -1;
    }
    semaphore->count--;
    return 0;
}

int simulated_sem_wait(sem_t *semaphore)
{
    return wait_until(semaphore_of(semaphore), NEVER);
}

int simulated_sem_timedwait(sem_t *semaphore, const struct timespec *limit)
{
    struct timespec now;
    simulated_clock_gettime(CLOCK_REALTIME, &now);
    return wait_until(semaphore_of(semaphore), process_clock(process_current()) +
                                                   nanoseconds_of(limit) - nanoseconds_of(&now));
}

static void run_posix_thread(void *context)
{
    struct posix_thread *thread = context;
    thread->run(thread->context);
    if (thread->is_detached)
        simulated_free(thread);
    else
        simulated_sem_post(&thread->has_returned);
}

static struct posix_thread *thread_of(pthread_t id)
{
    return (struct posix_thread *)id; // NOLINT(performance-no-int-to-ptr)
}

int simulated_pthread_create(pthread_t *id, const pthread_attr_t *attributes,
                             void *(*run)(void *context), void *context)
{
    struct posix_thread *thread = simulated_calloc(1, sizeof *thread);
    *thread = (struct posix_thread){run, context};
    *id = (pthread_t)thread;
    thread_start(process_current(), run_posix_thread, thread);
    return 0;
}

/* The program detaches a thread before that has had a chance to run. */
int simulated_pthread_detach(pthread_t id)
{
    thread_of(id)->is_detached = true;
    return 0;
}

int simulated_pthread_join(pthread_t id, void **result)
{
    simulated_sem_wait(&thread_of(id)->has_returned);
    simulated_free(thread_of(id));
    return 0;
}

int simulated_pthread_setname_np(pthread_t id, const char *name)
{
    return 0;
}

/* A signal stays pending until some loop has an event for it, which is all that the mask is for. */
int simulated_pthread_sigmask(int how, const sigset_t *set, sigset_t *old)
{
    return 0;
}

int simulated_pthread_mutex_lock(pthread_mutex_t *mutex)
{
    if (process_current() != NULL) {
        process_maybe_stall();
        thread_current()->mutexes_held++;
    }
    return 0;
}

int simulated_pthread_mutex_unlock(pthread_mutex_t *mutex)
{
    if (process_current() != NULL)
        thread_current()->mutexes_held--;
    return 0;
}
