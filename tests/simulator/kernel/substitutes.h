/*
 * The functions of libc, libevent and c-ares that the simulator replaces. scripts/link-simulated
 * joins the program's objects, and turns each call of NAME in them into one of simulated_NAME if
 * the simulator defines that. The simulator's own code still gets the real functions.
 *
 * Each runs on a thread of a process, and does what the program needs of the real one.
 */
#pragma once

#define CARES_NO_DEPRECATED
#include <ares.h>
#include <event2/event.h>
#include <malloc.h>
#include <netdb.h>
#include <poll.h>
#include <pthread.h>
#include <resolv.h>
#include <semaphore.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/random.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/timerfd.h>
#include <time.h>
#include <unistd.h>

#include "base/log.h"
#include "simulator/kernel/time.h"

// clang-format off
#define SUBSTITUTES(X) \
    /* memory.c */ \
    X(malloc) X(calloc) X(reallocarray) X(free) X(malloc_trim) \
    /* process.c */ \
    X(clock_gettime) X(clock_getres) X(time) X(nanosleep) X(usleep) \
    /* pthreads.c */ \
    X(pthread_create) X(pthread_detach) X(pthread_join) X(pthread_setname_np) X(pthread_sigmask) \
    X(pthread_mutex_lock) X(pthread_mutex_unlock) \
    X(sem_init) X(sem_destroy) X(sem_post) X(sem_wait) X(sem_timedwait) \
    /* environment.c */ \
    X(fopen) X(stat) X(getenv) X(getpid) X(gethostname) X(getrandom) X(getrlimit) X(setrlimit) \
    X(getrusage) X(mallopt) X(prctl) X(signal) X(stderr) X(log_write) \
    /* descriptor.c */ \
    X(close) X(poll) X(eventfd) X(eventfd_read) X(eventfd_write) X(timerfd_create) \
    X(timerfd_settime) \
    /* sockets.c */ \
    X(socket) X(setsockopt) X(connect) X(bind) X(listen) X(accept4) X(recv) X(send) X(sendmsg) \
    X(shutdown) X(ioctl) X(getpeername) \
    /* event_loop.c */ \
    X(event_base_new) X(event_base_free) X(event_base_loop) X(event_assign) X(event_add) \
    X(event_del) X(event_active) X(event_pending) X(event_get_fd) \
    /* names.c */ \
    X(getaddrinfo) X(freeaddrinfo) X(ares_library_init) X(ares_init_options) X(ares_destroy) \
    X(ares_search) X(ares_getaddrinfo) X(ares_freeaddrinfo) X(ares_timeout) X(ares_process_fd) \
    X(__res_ninit) X(__res_nclose)
// clang-format on

#define X(name) extern __typeof__(name) simulated_##name;
SUBSTITUTES(X)
#undef X

static inline uint64_t nanoseconds_of(const struct timespec *span)
{
    return (uint64_t)span->tv_sec * SECOND + (uint64_t)span->tv_nsec;
}
