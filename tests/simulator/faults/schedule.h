/* When faults happen, and which. These functions run on one of the simulator's threads. */
#pragma once

/* Starts faults for the plan's time, mends them, and then leaves any that are to be permanent. */
void schedule_run(void);

/* Has each proxy replaced about every five seconds, until the second is called. */
void schedule_start_churn(void);
void schedule_stop_churn(void);

/* Cuts off, in turn, each server of whose keys another has an old value, and reads those keys. */
void schedule_expose_old_values(void);
