#include "net/resolver.h"

#include <stdlib.h>

#include "base/memory.h"

/* Belongs to its thread until the result is posted, and to the loop from then on. */
struct lookup {
    struct address address;
    struct resolution result;
    struct loop *loop; /* NULL once cancelled */
    lookup_callback *done;
    void *context;
};

static pthread_mutex_t cancel_mutex = PTHREAD_MUTEX_INITIALIZER;

static void lookup_free(struct lookup *lookup)
{
    free(lookup->result.endpoints);
    free(lookup);
}

static void deliver(void *letter)
{
    struct lookup *lookup = *(struct lookup **)letter;
    if (lookup->loop != NULL)
        lookup->done(lookup->context, &lookup->result);
    lookup_free(lookup);
}

static void post_result(struct lookup *lookup)
{
    loop_post(lookup->loop, deliver, &lookup, sizeof(struct lookup *));
}

static void *resolve(void *context)
{
    struct lookup *lookup = context;
    struct resolution *result = &lookup->result;
    result->count = address_resolve(&lookup->address, &result->endpoints, &result->problem);
    pthread_mutex_lock(&cancel_mutex);
    if (lookup->loop != NULL)
        post_result(lookup);
    else
        lookup_free(lookup);
    pthread_mutex_unlock(&cancel_mutex);
    return NULL;
}

struct lookup *lookup_start(struct loop *loop, const struct address *address, lookup_callback *done,
                            void *context)
{
    struct lookup *lookup = memory_zeroed(1, sizeof *lookup);
    *lookup = (struct lookup){.address = *address, .loop = loop, .done = done, .context = context};
    pthread_t thread;
    if (pthread_create(&thread, NULL, resolve, lookup) == 0) {
        pthread_detach(thread);
    } else {
        problem_set(&lookup->result.problem, "cannot start a thread to resolve %s", address->host);
        post_result(lookup);
    }
    return lookup;
}

void lookup_cancel(struct lookup *lookup)
{
    if (lookup == NULL)
        return;
    pthread_mutex_lock(&cancel_mutex);
    lookup->loop = NULL;
    pthread_mutex_unlock(&cancel_mutex);
}
