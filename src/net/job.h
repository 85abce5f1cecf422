/*
 * A job runs something slow on a short-lived thread, and reports back on its loop's thread. The
 * control thread starts jobs to resolve names and to load configurations, and workers to list keys.
 */
#pragma once

#include "net/loop.h"

/* The caller embeds this in a heap block with the input and result. The job then owns it. */
struct job {
    void (*run)(struct job *job);     /* This runs on the job's own thread. */
    void (*finish)(struct job *job);  /* This runs on the loop's thread, unless cancelled. */
    void (*release)(struct job *job); /* This runs last, on either thread. */
    struct loop *loop;                /* Cancelling sets this to NULL. */
};

/* Never calls `finish` before it returns. If no thread can be had, `run` runs here and now. */
void job_start(struct job *job, struct loop *loop);

/* Cancel only before `finish` has run. Run loop_read_inbox() before destroying the loop. */
void job_cancel(struct job *job);
