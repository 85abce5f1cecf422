#include "admin/progress.h"

#include "base/decimal.h"
#include "fleet/steps.h"

#define SAMPLE_KEYS 2000

/* Returns the part of its keys that a server gives up if it stays in the pool, on average. */
static double part_that_moves(const struct topology *topology, const struct topology_server *entry)
{
    const struct layout *former = &topology->others.formers[0];
    pool_scope scope = entry->scope_count > 0 ? entry->scopes[0] : SCOPE_SHARED;
    double staying = 0, moved = 0;
    if (config_pool_of(former->config, scope, SLICE("")) == SIZE_MAX ||
        config_pool_of(topology->current.config, scope, SLICE("")) == SIZE_MAX)
        return 0;
    for (uint64_t sample = 0; sample < SAMPLE_KEYS; sample++) {
        char digits[DECIMAL_MAX_DIGITS];
        struct slice key = slice_between(digits, decimal_put(digits, sample));
        size_t before = layout_owner(former, scope, key);
        if (before == SIZE_MAX || !topology->servers[before].is_current)
            continue;
        staying++;
        moved += layout_owner(&topology->current, scope, key) != before;
    }
    return staying > 0 ? moved / staying : 0;
}

static void count_keys(struct migration_progress *progress, const struct admin *admin,
                       const struct mover *mover)
{
    double part = -1, done = 0;
    ARRAY_EACH (source, mover->sources, mover->source_count) {
        if (source->only_gains)
            continue;
        enum source_state state = source->state;
        progress->servers++;
        double items = (double)source->entry->server->items;
        if (source->entry->is_current && part < 0)
            part = part_that_moves(mover->topology, source->entry);
        double share = source->entry->is_current ? part : 1;
        progress->servers_done += state >= SOURCE_DONE;
        progress->waits_for_window |= state == SOURCE_BLOCKED;
        if (state == SOURCE_MOVING)
            progress->keys_left += (double)admin->cluster->move_progress.keys;
        else if (state < SOURCE_DONE && items >= 0)
            progress->keys_left += items * share;
        else if (state >= SOURCE_DONE && items >= 0 && share < 1)
            done += items * share / (1 - share);
    }
    /* Another proxy may have done the work, which then shows only in the servers that are done. */
    done = MAX(done, (double)migration_keys_moved(admin->migration));
    progress->fraction_done =
        done + progress->keys_left > 0 ? done / (done + progress->keys_left) : 0;
}

static void ask_fleets(struct migration_progress *progress, const struct fleets *fleets)
{
    size_t changing = 0, finishing = 0;
    LIST_EACH (node, &fleets->list) {
        const struct fleet *fleet = fleet_at(node);
        if (fleet->rings[RING_FIRST_FORMER].config == NULL)
            continue;
        changing++;
        finishing +=
            steps_are_finishing(fleet) || (fleet->is_drained && fleet->unreached.count == 0);
        progress->is_paused |= fleet->is_paused;
    }
    progress->is_finishing = changing > 0 && finishing == changing;
    if (progress->is_finishing) {
        progress->fraction_done = 1;
        progress->keys_left = 0;
    }
    if (progress->is_finishing || progress->is_paused)
        progress->seconds_left = -1;
}

struct migration_progress progress_of_migration(const struct admin *admin)
{
    const struct migration *migration = admin->migration;
    const struct proxy_config *settings = &cluster_config(admin->cluster)->proxy;
    struct migration_progress progress = {
        migration->change != 0, (double)(clock_milliseconds() - migration->started) / SECOND_MS,
        .waits_for_window = settings->migration != MIGRATION_MOVE};
    if (progress.is_active && migration->mover != NULL) {
        count_keys(&progress, admin, migration->mover);
        progress.seconds_left = progress.keys_left / (double)settings->migration_rate;
    } else {
        progress.keys_left = progress.fraction_done = progress.seconds_left = -1;
    }
    if (progress.waits_for_window) {
        double window = (double)settings->migration_window / SECOND_MS;
        progress.seconds_left = MAX(window - progress.seconds, 0);
        progress.fraction_done = MIN(progress.seconds / window, 1);
    }
    ask_fleets(&progress, admin->fleets);
    /* A removed server is given up, but one that stays is waited for. */
    const struct topology *topology = admin->cluster->topology;
    ARRAY_EACH (entry, topology->servers,
                progress.is_active && !progress.is_finishing && !progress.waits_for_window
                    ? topology->server_count
                    : 0) {
        if (entry->is_current && !server_state_takes_requests(entry->server->state)) {
            progress.waits_for = entry->server->address.text;
            progress.seconds_left = -1;
        }
    }
    return progress;
}
