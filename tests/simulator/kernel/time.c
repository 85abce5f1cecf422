#include "simulator/kernel/time.h"

#include "base/list.h"

static uint64_t now;
static struct deadlines alarms;

uint64_t time_now(void)
{
    return now;
}

void alarm_set(struct alarm *alarm, uint64_t at)
{
    deadlines_set(&alarms, &alarm->deadline, MAX(at, now));
}

void alarm_advance(struct alarm *alarm, uint64_t at)
{
    if (!deadline_is_set(&alarm->deadline) || at < alarm->deadline.at)
        alarm_set(alarm, at);
}

void alarm_cancel(struct alarm *alarm)
{
    deadlines_remove(&alarms, &alarm->deadline);
}

bool time_step(void)
{
    struct deadline *first = deadlines_first(&alarms);
    if (first == NULL)
        return false;
    struct alarm *alarm = CONTAINER_OF(first, struct alarm, deadline);
    now = first->at;
    alarm_cancel(alarm);
    alarm->ring(alarm);
    return true;
}
