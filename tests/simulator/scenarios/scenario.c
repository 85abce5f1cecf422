#include "simulator/scenarios/scenario.h"

#include "simulator/checks/progress.h"
#include "simulator/run.h"
#include "simulator/scenarios/script.h"

const struct scenario *scenario_at(size_t index)
{
    static const struct scenario *const lists[] = {copy_scenarios,     lock_scenarios,
                                                   record_scenarios,   ring_scenarios,
                                                   schedule_scenarios, sweep_scenarios};
    ARRAY_EACH (list, lists, COUNT_OF(lists)) {
        for (const struct scenario *scenario = *list; scenario->name != NULL; scenario++) {
            if (index-- == 0)
                return scenario;
        }
    }
    return NULL;
}

const struct scenario *scenario_find(const char *name)
{
    size_t index = 0;
    while (scenario_at(index) != NULL && strcmp(scenario_at(index)->name, name) != 0)
        index++;
    return scenario_at(index);
}

void scenario_run(const struct scenario *scenario)
{
    if (!run_start_pool())
        return;
    /* By then no proxy counts as starting, and each has checked the servers' directories. */
    wait_ms(1500);
    scenario->script();
    read_used_keys();
    mend_everything();
    progress_await();
    read_used_keys();
    progress_await_replies();
    run_stop_pool();
}
