/*
 * One thread's event loop, which that thread owns. A pass waits for sockets and timers, runs their
 * callbacks, and then runs the tasks that those deferred. Writing from a task gives one write for
 * each connection in each pass. Only loop_post() and loop_call() may be called from another thread.
 */
#pragma once

#include <event2/event.h>
#include <event2/event_struct.h>
#include <pthread.h>

#include "base/clock.h"
#include "base/list.h"
#include "net/blocks.h"
#include "net/pacer.h"

/* Embedded in its owner, who must cancel it before going away. */
struct task {
    struct list node;
    void (*run)(struct task *task);
    bool urgent;
};

/* Embedded in its owner, who must stop it before going away. It fires once per start. */
struct timer {
    struct event event;
    void (*fire)(struct timer *timer);
};

struct loop {
    struct event_base *base;
    struct blocks blocks;
    struct list tasks;
    struct list patient_tasks;
    struct timer patience;
    int brief_descriptor; /* The timer of loop_defer_briefly(), or -1 before its first use. */
    struct event brief_wait;
    bool stopping;

    uint32_t now; /* The time of the last loop_tick(), in microseconds. It wraps. */

    struct pacer pacer;
    uint64_t last_pass;
    struct list gathering_tasks;
    unsigned gathered_passes;
    bool gathered_more; /* loop_gather() was called in this pass. */

    pthread_mutex_t inbox_mutex;
    struct list inbox;
    struct event inbox_arrived;
    int inbox_descriptor;
};

/* `buffer_total` must outlive the loop. It fails, with errno set, if descriptors have run out. */
bool loop_init(struct loop *loop, _Atomic ptrdiff_t *buffer_total);
void loop_destroy(struct loop *loop);

/* Runs passes until loop_stop(). */
void loop_run(struct loop *loop);
void loop_stop(struct loop *loop);

/* Runs one pass, which waits for at most that long. It is for threads that block. */
void loop_run_once(struct loop *loop, uint64_t milliseconds);

/* Call after loop_run(). It runs tasks, patient ones too, until there are none. */
void loop_finish_tasks(struct loop *loop);

/* Reads the clock once for a whole batch of requests or replies. */
static inline void loop_tick(struct loop *loop)
{
    loop->now = (uint32_t)(clock_nanoseconds() / 1000);
}

/* Runs `task` once at the end of this pass. */
static inline void loop_defer(struct loop *loop, struct task *task)
{
    if (!task->urgent) {
        list_remove(&task->node);
        list_append(&loop->tasks, &task->node);
        task->urgent = true;
    }
}

/* Like loop_defer(), but while the loop is paced it waits a few passes for more such calls. */
void loop_gather(struct loop *loop, struct task *task);

/* Runs `task` within a few milliseconds, unless loop_defer() runs it sooner. */
void loop_defer_patiently(struct loop *loop, struct task *task);

/* Like loop_defer_patiently(), but within half a millisecond. */
void loop_defer_briefly(struct loop *loop, struct task *task);

static inline void task_cancel(struct task *task)
{
    list_remove(&task->node);
    task->urgent = false;
}

/* Has the loop's thread call `receive` on a copy of the `size` bytes at `payload`, in order. */
void loop_post(struct loop *loop, void (*receive)(void *payload), const void *payload, size_t size);

/* Has the loop's thread, which must be another and be running, call `function`, and waits for that.
 */
void loop_call(struct loop *loop, void (*function)(void *context), void *context);

/* Delivers what has been posted so far. The loop does this by itself while it runs. */
void loop_read_inbox(struct loop *loop);

void timer_init(struct timer *timer, struct loop *loop, void (*fire)(struct timer *timer));
void timer_start(struct timer *timer, uint64_t milliseconds);
void timer_stop(struct timer *timer);
bool timer_is_running(const struct timer *timer);
