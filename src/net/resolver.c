#include "net/resolver.h"

#include <stdlib.h>

#include "base/memory.h"
#include "net/job.h"

struct lookup {
    struct job job;
    struct address address;
    struct resolution result;
    lookup_callback *done;
    void *context;
};

static void resolve(struct job *job)
{
    struct lookup *lookup = CONTAINER_OF(job, struct lookup, job);
    struct resolution *result = &lookup->result;
    result->count = address_resolve(&lookup->address, &result->endpoints, &result->problem);
}

static void finish(struct job *job)
{
    struct lookup *lookup = CONTAINER_OF(job, struct lookup, job);
    lookup->done(lookup->context, &lookup->result);
}

static void release(struct job *job)
{
    struct lookup *lookup = CONTAINER_OF(job, struct lookup, job);
    free(lookup->result.endpoints);
    free(lookup);
}

struct lookup *lookup_start(struct loop *loop, const struct address *address, lookup_callback *done,
                            void *context)
{
    struct lookup *lookup = memory_zeroed(1, sizeof *lookup);
    *lookup =
        (struct lookup){{resolve, finish, release}, *address, .done = done, .context = context};
    job_start(&lookup->job, loop);
    return lookup;
}

void lookup_cancel(struct lookup *lookup)
{
    if (lookup != NULL)
        job_cancel(&lookup->job);
}
