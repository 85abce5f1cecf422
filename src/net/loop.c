#include "net/loop.h"

#include <semaphore.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>
#include <sys/timerfd.h>
#include <unistd.h>

#include "base/memory.h"

#define PATIENCE_MS 5
#define BRIEF_WAIT_NS 500000
#define SHORTEST_PAUSE_NS 10000
#define TIMER_SLACK_NS 1000

struct posted {
    struct list node;
    void (*receive)(void *payload);
    max_align_t payload[];
};

static void on_timer(evutil_socket_t descriptor, short events, void *context)
{
    struct timer *timer = context;
    timer->fire(timer);
}

void timer_init(struct timer *timer, struct loop *loop, void (*fire)(struct timer *timer))
{
    timer->fire = fire;
    evtimer_assign(&timer->event, loop->base, on_timer, timer);
}

/*
 * libevent goes by a clock that advances once in a tick of the kernel. A delay that ends within a
 * tick would wake the thread before that clock shows it, and then again.
 */
static uint64_t in_whole_ticks(uint64_t microseconds)
{
    struct timespec resolution = {0};
    clock_getres(CLOCK_MONOTONIC_COARSE, &resolution);
    uint64_t tick = MAX((uint64_t)resolution.tv_nsec / 1000, 1);
    return (microseconds + tick - 1) / tick * tick;
}

void timer_start(struct timer *timer, uint64_t milliseconds)
{
    uint64_t microseconds = in_whole_ticks(milliseconds * 1000);
    struct timeval delay = {(time_t)(microseconds / 1000000), (long)(microseconds % 1000000)};
    evtimer_add(&timer->event, &delay);
}

void timer_stop(struct timer *timer)
{
    evtimer_del(&timer->event);
}

bool timer_is_running(const struct timer *timer)
{
    return evtimer_pending(&timer->event, NULL) != 0;
}

static void defer_all(struct loop *loop, struct list *tasks)
{
    while (!list_is_empty(tasks)) {
        struct task *task = CONTAINER_OF(tasks->next, struct task, node);
        task_cancel(task);
        loop_defer(loop, task);
    }
}

static void on_patience_spent(struct timer *timer)
{
    struct loop *loop = CONTAINER_OF(timer, struct loop, patience);
    defer_all(loop, &loop->patient_tasks);
}

void loop_defer_patiently(struct loop *loop, struct task *task)
{
    if (list_is_linked(&task->node))
        return;
    if (list_is_empty(&loop->patient_tasks) && !timer_is_running(&loop->patience))
        timer_start(&loop->patience, PATIENCE_MS);
    list_append(&loop->patient_tasks, &task->node);
}

static void on_brief_wait_over(evutil_socket_t descriptor, short events, void *context)
{
    struct loop *loop = context;
    defer_all(loop, &loop->patient_tasks);
}

/* libevent's own timers go by a coarse clock, and so take up to a tick of the kernel longer. */
void loop_defer_briefly(struct loop *loop, struct task *task)
{
    loop_defer_patiently(loop, task);
    if (loop->brief_descriptor < 0) {
        loop->brief_descriptor = timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC);
        event_assign(&loop->brief_wait, loop->base, loop->brief_descriptor, EV_READ,
                     on_brief_wait_over, loop);
    }
    if (loop->brief_descriptor < 0 || event_pending(&loop->brief_wait, EV_READ, NULL))
        return;
    /* Setting the timer also clears its last expiry, so it is never read. */
    timerfd_settime(loop->brief_descriptor, 0,
                    &(struct itimerspec){.it_value.tv_nsec = BRIEF_WAIT_NS}, NULL);
    event_add(&loop->brief_wait, NULL);
}

void loop_gather(struct loop *loop, struct task *task)
{
    loop->gathered_more = true;
    if (list_is_linked(&task->node))
        return;
    if (pacer_period(&loop->pacer) == 0)
        loop_defer(loop, task);
    else
        list_append(&loop->gathering_tasks, &task->node);
}

void loop_post(struct loop *loop, void (*receive)(void *payload), const void *payload, size_t size)
{
    struct posted *posted = memory_zeroed(1, sizeof *posted + size);
    posted->receive = receive;
    memcpy(posted->payload, payload, size);
    pthread_mutex_lock(&loop->inbox_mutex);
    if (list_is_empty(&loop->inbox))
        eventfd_write(loop->inbox_descriptor, 1);
    list_append(&loop->inbox, &posted->node);
    pthread_mutex_unlock(&loop->inbox_mutex);
}

struct call {
    void (*function)(void *context);
    void *context;
    sem_t *has_returned;
};

static void make_call(void *payload)
{
    const struct call *call = payload;
    call->function(call->context);
    sem_post(call->has_returned);
}

void loop_call(struct loop *loop, void (*function)(void *context), void *context)
{
    sem_t has_returned;
    sem_init(&has_returned, 0, 0);
    loop_post(loop, make_call, &(struct call){function, context, &has_returned},
              sizeof(struct call));
    while (sem_wait(&has_returned) < 0)
        continue;
    sem_destroy(&has_returned);
}

void loop_read_inbox(struct loop *loop)
{
    struct list inbox;
    eventfd_t ignored;
    list_init(&inbox);
    pthread_mutex_lock(&loop->inbox_mutex);
    eventfd_read(loop->inbox_descriptor, &ignored);
    list_append_all(&inbox, &loop->inbox);
    pthread_mutex_unlock(&loop->inbox_mutex);

    LIST_EACH (node, &inbox) {
        struct posted *posted = CONTAINER_OF(node, struct posted, node);
        posted->receive(posted->payload);
        free(posted);
    }
}

static void on_inbox(evutil_socket_t descriptor, short events, void *loop)
{
    loop_read_inbox(loop);
}

bool loop_init(struct loop *loop, _Atomic ptrdiff_t *buffer_total)
{
    *loop = (struct loop){.blocks.total = buffer_total, .brief_descriptor = -1};
    loop->inbox_descriptor = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
    if (loop->inbox_descriptor < 0)
        return false;
    loop->base = event_base_new();
    if (loop->base == NULL) {
        close(loop->inbox_descriptor);
        return false;
    }
    list_init(&loop->tasks);
    list_init(&loop->patient_tasks);
    list_init(&loop->gathering_tasks);
    list_init(&loop->inbox);
    timer_init(&loop->patience, loop, on_patience_spent);
    pthread_mutex_init(&loop->inbox_mutex, NULL);
    event_assign(&loop->inbox_arrived, loop->base, loop->inbox_descriptor, EV_READ | EV_PERSIST,
                 on_inbox, loop);
    event_add(&loop->inbox_arrived, NULL);
    return true;
}

void loop_destroy(struct loop *loop)
{
    timer_stop(&loop->patience);
    if (loop->brief_descriptor >= 0) {
        event_del(&loop->brief_wait);
        close(loop->brief_descriptor);
    }
    event_del(&loop->inbox_arrived);
    event_base_free(loop->base);
    close(loop->inbox_descriptor);
    pthread_mutex_destroy(&loop->inbox_mutex);
    blocks_clear(&loop->blocks);
}

static void run_tasks(struct loop *loop)
{
    while (!list_is_empty(&loop->tasks)) {
        struct task *task = CONTAINER_OF(loop->tasks.next, struct task, node);
        task_cancel(task);
        task->run(task);
    }
}

static void release_gathered(struct loop *loop)
{
    if (list_is_empty(&loop->gathering_tasks) ||
        (loop->gathered_more && ++loop->gathered_passes < pacer_passes(&loop->pacer)))
        return;
    loop->gathered_passes = 0;
    defer_all(loop, &loop->gathering_tasks);
}

/* Asleep outside epoll, the thread is not woken for each packet. */
static void pause_between_passes(struct loop *loop)
{
    uint64_t period = pacer_pause(&loop->pacer);
    if (period == 0)
        return;
    uint64_t now = clock_nanoseconds();
    uint64_t due = loop->last_pass + period;
    if (due > now + SHORTEST_PAUSE_NS)
        nanosleep(&(struct timespec){.tv_nsec = (long)(due - now)}, NULL);
    loop->last_pass = MAX(due, now);
}

void loop_run(struct loop *loop)
{
    /* The default slack of 50 microseconds is as long as a pause. */
    prctl(PR_SET_TIMERSLACK, TIMER_SLACK_NS);
    for (run_tasks(loop); !loop->stopping; run_tasks(loop)) {
        pause_between_passes(loop);
        loop->gathered_more = false;
        bool may_wait = list_is_empty(&loop->gathering_tasks);
        event_base_loop(loop->base, may_wait ? EVLOOP_ONCE : EVLOOP_ONCE | EVLOOP_NONBLOCK);
        release_gathered(loop);
    }
}

void loop_run_once(struct loop *loop, uint64_t milliseconds)
{
    run_tasks(loop);
    timer_start(&loop->patience, milliseconds);
    event_base_loop(loop->base, EVLOOP_ONCE);
    run_tasks(loop);
}

void loop_finish_tasks(struct loop *loop)
{
    do {
        defer_all(loop, &loop->patient_tasks);
        run_tasks(loop);
    } while (!list_is_empty(&loop->patient_tasks));
}

void loop_stop(struct loop *loop)
{
    loop->stopping = true;
}
