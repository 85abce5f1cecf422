#include "net/job.h"

#include "base/threads.h"

static pthread_mutex_t cancel_mutex = PTHREAD_MUTEX_INITIALIZER;

static void deliver(void *message)
{
    struct job *job = *(struct job **)message;
    if (job->loop != NULL)
        job->finish(job);
    job->release(job);
}

static void *run(void *context)
{
    struct job *job = context;
    job->run(job);
    pthread_mutex_lock(&cancel_mutex);
    if (job->loop != NULL)
        loop_post(job->loop, deliver, &job, sizeof(struct job *));
    else
        job->release(job);
    pthread_mutex_unlock(&cancel_mutex);
    return NULL;
}

void job_start(struct job *job, struct loop *loop)
{
    pthread_t thread;
    job->loop = loop;
    if (threads_start(&thread, run, job) == 0)
        pthread_detach(thread);
    else
        run(job);
}

void job_cancel(struct job *job)
{
    pthread_mutex_lock(&cancel_mutex);
    job->loop = NULL;
    pthread_mutex_unlock(&cancel_mutex);
}
