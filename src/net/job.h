/* Runs something slow on a short-lived thread, and reports back on the loop's. */
#pragma once

#include "net/loop.h"

/* Embedded in a heap block with the job's input and result, which the job then owns. */
struct job {
    void (*run)(struct job *job);     /* on its own thread */
    void (*finish)(struct job *job);  /* on the loop's, unless cancelled */
    void (*release)(struct job *job); /* last, on either */
    struct loop *loop;                /* NULL once cancelled */
};

/* Never calls `finish` before it returns. If no thread can be had, `run` runs here and now. */
void job_start(struct job *job, struct loop *loop);

/* Only before `finish`. Call loop_read_mail() before destroying the loop. */
void job_cancel(struct job *job);
