/* Starts the process's threads, for any module. The caller joins or detaches each. */
#pragma once

#include <pthread.h>
#include <signal.h>

/*
 * As pthread_create(), but the thread takes no signals from outside. They are the control thread's,
 * and one that came after that has stopped handling them would otherwise kill the process as it
 * cleans up.
 */
static inline int threads_start(pthread_t *thread, void *(*run)(void *context), void *context)
{
    sigset_t blocked, before;
    sigfillset(&blocked);
    /* A thread's own fault must still reach its handler, such as a sanitizer's. */
    sigdelset(&blocked, SIGSEGV);
    sigdelset(&blocked, SIGBUS);
    sigdelset(&blocked, SIGFPE);
    sigdelset(&blocked, SIGILL);
    pthread_sigmask(SIG_BLOCK, &blocked, &before);
    int error = pthread_create(thread, NULL, run, context);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return error;
}
