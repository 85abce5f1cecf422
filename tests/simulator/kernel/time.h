/*
 * Simulated time, in nanoseconds from the start of the run. It stands still while any code runs,
 * and then jumps to the next alarm. Whoever sets an alarm owns it, and cancels it before it goes.
 */
#pragma once

#include "simulator/kernel/deadlines.h"

#define MICROSECOND UINT64_C(1000)
#define MILLISECOND (1000 * MICROSECOND)
#define SECOND (1000 * MILLISECOND)
#define NEVER UINT64_MAX

/* The Unix time at which every run starts. */
#define FIRST_UNIX_TIME INT64_C(1800000000)

struct alarm {
    struct deadline deadline;
    void (*ring)(struct alarm *alarm);
};

uint64_t time_now(void);

/* A time in the past means now. */
void alarm_set(struct alarm *alarm, uint64_t at);

/* The same, unless the alarm is set for an earlier time. */
void alarm_advance(struct alarm *alarm, uint64_t at);
void alarm_cancel(struct alarm *alarm);

/* Rings the next alarm. Returns false if there is none. */
bool time_step(void);

static inline double in_seconds(uint64_t time)
{
    return (double)time / SECOND;
}

/* Returns the time that long ago, or 0 if the run is younger. */
static inline uint64_t time_ago(uint64_t span)
{
    return time_now() > span ? time_now() - span : 0;
}
