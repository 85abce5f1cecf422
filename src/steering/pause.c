#include "steering/pause.h"

#include "base/log.h"
#include "base/quantity.h"

/* The notice is a serial above the Unix time at which the pause ends. */
void pause_set(struct fleet *fleet, uint64_t milliseconds)
{
    uint64_t serial = (record_notice(&fleet->record, NOTICE_PAUSE) >> 32) + 1;
    uint64_t end =
        milliseconds > 0 ? (uint64_t)time(NULL) + (milliseconds + SECOND_MS - 1) / SECOND_MS : 0;
    record_raise_notice(&fleet->record, NOTICE_PAUSE, serial << 32 | (uint32_t)end);
    fleet_note_change(fleet, true);
}

/* An end that no command can have set comes from a wrong clock, and must not stop the fleet. */
uint64_t pause_seconds_left(const struct fleet *fleet)
{
    uint64_t end = (uint32_t)record_notice(&fleet->record, NOTICE_PAUSE);
    uint64_t now = end != 0 ? (uint64_t)time(NULL) : 0;
    return end > now && end - now <= (LONGEST_PAUSE_MS + HOUR_MS) / SECOND_MS ? end - now : 0;
}

void pause_follow(struct fleet *fleet)
{
    uint64_t left = pause_seconds_left(fleet);
    if (fleet->is_paused == (left > 0))
        return;
    fleet->is_paused = left > 0;
    if (fleet->is_paused)
        log_limited(LOG_INFO, "fleet %s: background moves are paused for %s", fleet_name(fleet),
                    quantity_span((double)left).text);
    else
        log_limited(LOG_INFO, "fleet %s: the pause is over", fleet_name(fleet));
    if (fleet->rings[RING_FIRST_FORMER].config != NULL)
        fleet->rings_changed(fleet);
}
