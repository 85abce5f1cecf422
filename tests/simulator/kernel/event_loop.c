#include "simulator/kernel/event_loop.h"

#include <event2/event_struct.h>

#include "simulator/kernel/descriptor.h"
#include "simulator/kernel/substitutes.h"

/* A pass that does not have to wait still takes time, or a busy loop would stop the clock. */
#define PASS_TIME (5 * MICROSECOND)

struct event_base {
    struct list node;
    struct thread *waiter;
    struct list signals;
    struct list changed; /* The events that may be ready. */
    struct list active;
    struct deadlines timers;
    uint64_t cached_time; /* It is 0 outside a pass. */
};

/* This is what the simulator keeps in the program's `struct event`. */
struct __attribute__((may_alias)) watch {
    struct event_base *base;
    event_callback_fn callback;
    void *context;
    int number; /* That of a descriptor or a signal. */
    short wanted;
    short happened;
    struct deadline timer;
    struct list added; /* Its place among the descriptor's events or the base's signals. */
    struct list changed;
    struct list active;
};

static struct watch *watch_of(const struct event *event)
{
    _Static_assert(sizeof(struct watch) <= sizeof(struct event), "it must fit");
    return (struct watch *)event;
}

static void note_change(struct watch *watch)
{
    if (!list_is_linked(&watch->changed))
        list_append(&watch->base->changed, &watch->changed);
    thread_wake(watch->base->waiter);
}

void events_note_change(struct list *events)
{
    LIST_EACH (node, events)
        note_change(CONTAINER_OF(node, struct watch, added));
}

void event_loops_signal(struct process *process, int number)
{
    process->pending_signals |= UINT64_C(1) << number;
    LIST_EACH (node, &process->bases)
        events_note_change(&CONTAINER_OF(node, struct event_base, node)->signals);
}

/* Events */

int simulated_event_assign(struct event *event, struct event_base *base, evutil_socket_t number,
                           short wanted, event_callback_fn callback, void *context)
{
    *watch_of(event) = (struct watch){base, callback, context, number, wanted};
    return 0;
}

int simulated_event_add(struct event *event, const struct timeval *delay)
{
    struct watch *watch = watch_of(event);
    struct event_base *base = watch->base;
    if (delay != NULL) {
        uint64_t now =
            base->cached_time != 0 ? base->cached_time : process_coarse_clock(process_current());
        list_remove(&watch->active);
        deadlines_set(&base->timers, &watch->timer,
                      now + (uint64_t)delay->tv_sec * SECOND +
                          (uint64_t)delay->tv_usec * MICROSECOND);
    } else if (!list_is_linked(&watch->added)) {
        list_append(watch->wanted & EV_SIGNAL ? &base->signals
                                              : &descriptor_get(watch->number)->events,
                    &watch->added);
        note_change(watch);
    }
    return 0;
}

int simulated_event_del(struct event *event)
{
    struct watch *watch = watch_of(event);
    if (watch->base == NULL)
        return -1;
    deadlines_remove(&watch->base->timers, &watch->timer);
    list_remove(&watch->added);
    list_remove(&watch->changed);
    list_remove(&watch->active);
    return 0;
}

void simulated_event_active(struct event *event, int happened, short calls)
{
    struct watch *watch = watch_of(event);
    watch->happened = (short)happened;
    if (!list_is_linked(&watch->active))
        list_append(&watch->base->active, &watch->active);
}

int simulated_event_pending(const struct event *event, short kinds, struct timeval *unused)
{
    const struct watch *watch = watch_of(event);
    return kinds & ((deadline_is_set(&watch->timer) ? EV_TIMEOUT : 0) |
                    (list_is_linked(&watch->added) ? watch->wanted : 0) |
                    (list_is_linked(&watch->active) ? watch->happened : 0));
}

evutil_socket_t simulated_event_get_fd(const struct event *event)
{
    return watch_of(event)->number;
}

/* The loop */

struct event_base *simulated_event_base_new(void)
{
    struct event_base *base = allocate(1, sizeof *base);
    list_init(&base->signals);
    list_init(&base->changed);
    list_init(&base->active);
    list_append(&process_current()->bases, &base->node);
    return base;
}

void simulated_event_base_free(struct event_base *base)
{
    list_remove(&base->node);
    free(base->timers.items);
    free(base);
}

void event_loops_free(struct process *process)
{
    LIST_EACH (node, &process->bases)
        simulated_event_base_free(CONTAINER_OF(node, struct event_base, node));
}

static bool take_signal(int number)
{
    uint64_t *pending = &process_current()->pending_signals, bit = UINT64_C(1) << number;
    bool is_pending = *pending & bit;
    *pending &= ~bit;
    return is_pending;
}

static bool is_ready(const struct watch *watch)
{
    return watch->wanted & EV_SIGNAL ? take_signal(watch->number)
           : watch->wanted & EV_READ ? descriptor_is_readable(descriptor_get(watch->number))
                                     : descriptor_is_writable(descriptor_get(watch->number));
}

/* Returns in how long the next timer is due. */
static uint64_t activate(struct event_base *base, uint64_t now)
{
    LIST_EACH (node, &base->changed) {
        struct watch *watch = CONTAINER_OF(node, struct watch, changed);
        if (is_ready(watch))
            simulated_event_active((struct event *)watch, watch->wanted & ~EV_PERSIST, 0);
        else
            list_remove(node);
    }
    struct deadline *first;
    while ((first = deadlines_first(&base->timers)) != NULL && first->at <= now) {
        deadlines_remove(&base->timers, first);
        simulated_event_active((struct event *)CONTAINER_OF(first, struct watch, timer), EV_TIMEOUT,
                               0);
    }
    return first != NULL ? first->at - now : NEVER;
}

static void await_events(struct event_base *base, bool may_wait)
{
    const struct process *process = process_current();
    for (bool has_waited = false;; has_waited = true) {
        uint64_t left = activate(base, process_coarse_clock(process));
        if (!list_is_empty(&base->active) || !may_wait) {
            if (!has_waited)
                thread_sleep(PASS_TIME);
            return;
        }
        base->waiter = thread_current();
        process_wait(left == NEVER ? NEVER : process_clock(process) + left);
        base->waiter = NULL;
    }
}

int simulated_event_base_loop(struct event_base *base, int flags)
{
    await_events(base, !(flags & EVLOOP_NONBLOCK));
    base->cached_time = process_coarse_clock(process_current());
    while (!list_is_empty(&base->active)) {
        struct watch *watch = CONTAINER_OF(base->active.next, struct watch, active);
        list_remove(&watch->active);
        if (!(watch->wanted & EV_PERSIST))
            simulated_event_del((struct event *)watch);
        watch->callback(watch->number, watch->happened, watch->context);
    }
    base->cached_time = 0;
    return 0;
}
