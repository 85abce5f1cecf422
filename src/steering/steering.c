#include "steering/steering.h"

#include <stdlib.h>

#include "steering/pause.h"

static void count_for_metrics(const struct fleets *fleets)
{
    struct fleet_state *shared = &fleets->migration->recovery->cluster->fleets;
    uint64_t held = 0, paused = 0;
    LIST_EACH (node, &fleets->list) {
        held += shrinking_is_holding(&fleet_at(node)->steering->shrinking);
        paused += fleet_at(node)->is_paused;
    }
    shared->changes_too_small = held;
    shared->moves_paused = paused;
}

static void steer(struct fleet *fleet)
{
    struct steering *steering = fleet->steering;
    const struct fleets *fleets = fleet->owner;
    if (fleet->has_served && !fleet->is_blind && !fleet->is_visitor) {
        pause_follow(fleet);
        shrinking_follow(&steering->shrinking, fleet);
        invitations_follow(&steering->invitations, fleet);
        count_for_metrics(fleets);
    }
    roll_call_follow(&steering->roll_call, fleets->write_answer, fleets->answer_context);
}

static void on_joined(struct fleet *fleet)
{
    fleet->steering = memory_zeroed(1, sizeof *fleet->steering);
    fleet->steering->roll_call.fleet = fleet;
    fleet->steer = steer;
}

static void on_left(struct fleet *fleet)
{
    roll_call_free(&fleet->steering->roll_call);
    free(fleet->steering);
    count_for_metrics(fleet->owner);
}

void steering_attach(struct fleets *fleets)
{
    fleets->joined = on_joined;
    fleets->left = on_left;
}
