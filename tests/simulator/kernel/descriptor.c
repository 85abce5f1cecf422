#include "simulator/kernel/descriptor.h"

#include <assert.h>
#include <errno.h>

#include "simulator/kernel/event_loop.h"
#include "simulator/kernel/substitutes.h"

#define FIRST_NUMBER 3

static void on_expiry(struct alarm *alarm)
{
    struct descriptor *descriptor = CONTAINER_OF(alarm, struct descriptor, timer);
    descriptor->count++;
    events_note_change(&descriptor->events);
}

/* As the kernel does, it takes the lowest free number, so that a stale one does harm soon. */
int descriptor_open(void)
{
    struct process *process = process_current();
    size_t slot = 0;
    while (slot < process->descriptor_slots && process->descriptors[slot] != NULL)
        slot++;
    if (slot == process->descriptor_slots)
        APPEND(process->descriptors, process->descriptor_slots, NULL);
    struct descriptor *descriptor = process->descriptors[slot] = allocate(1, sizeof *descriptor);
    list_init(&descriptor->events);
    descriptor->timer.ring = on_expiry;
    process->descriptor_count++;
    return (int)slot + FIRST_NUMBER;
}

struct descriptor *descriptor_get(int number)
{
    const struct process *process = process_current();
    size_t slot = (size_t)number - FIRST_NUMBER;
    assert(slot < process->descriptor_slots && process->descriptors[slot] != NULL);
    return process->descriptors[slot];
}

bool descriptor_is_readable(const struct descriptor *descriptor)
{
    return descriptor->socket != NULL ? socket_is_readable(descriptor->socket)
                                      : descriptor->count > 0;
}

bool descriptor_is_writable(const struct descriptor *descriptor)
{
    return descriptor->socket != NULL &&
           (descriptor->socket->error != 0 || socket_room(descriptor->socket) > 0);
}

static void close_slot(struct process *process, size_t slot)
{
    struct descriptor *descriptor = process->descriptors[slot];
    alarm_cancel(&descriptor->timer);
    if (descriptor->socket != NULL)
        socket_close(descriptor->socket, descriptor->aborts ? CLOSE_WITH_RESET : CLOSE_IN_ORDER);
    if (descriptor->is_listening) {
        network_stop_listening(&descriptor->listening);
        ARRAY_EACH (socket, descriptor->unaccepted, descriptor->count)
            socket_close(*socket, CLOSE_WITH_RESET);
    }
    free(descriptor->unaccepted);
    free(descriptor);
    process->descriptors[slot] = NULL;
    process->descriptor_count--;
}

void descriptors_close_all(struct process *process)
{
    for (size_t slot = 0; slot < process->descriptor_slots; slot++) {
        if (process->descriptors[slot] != NULL)
            close_slot(process, slot);
    }
    free(process->descriptors);
}

int simulated_close(int number)
{
    /* libevent would go on believing that it watches the number. */
    assert(list_is_empty(&descriptor_get(number)->events));
    close_slot(process_current(), (size_t)number - FIRST_NUMBER);
    return 0;
}

/* glibc declares the array as one that is only written. */
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
int simulated_poll(struct pollfd *asked, nfds_t count, int timeout)
{
    assert(count == 1 && timeout == 0);
    return descriptor_is_readable(descriptor_get(asked->fd));
}

int simulated_eventfd(unsigned count, int flags)
{
    return descriptor_open();
}

int simulated_eventfd_read(int number, eventfd_t *count)
{
    struct descriptor *descriptor = descriptor_get(number);
    *count = descriptor->count;
    descriptor->count = 0;
    errno = EAGAIN;
    return *count > 0 ? 0 : -1;
}

int simulated_eventfd_write(int number, eventfd_t count)
{
    struct descriptor *descriptor = descriptor_get(number);
    descriptor->count += count;
    events_note_change(&descriptor->events);
    return 0;
}

int simulated_timerfd_create(clockid_t clock, int flags)
{
    return descriptor_open();
}

int simulated_timerfd_settime(int number, int flags, const struct itimerspec *next,
                              struct itimerspec *old)
{
    struct descriptor *descriptor = descriptor_get(number);
    descriptor->count = 0;
    alarm_set(&descriptor->timer, time_now() + nanoseconds_of(&next->it_value));
    return 0;
}
