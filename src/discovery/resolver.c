#include "discovery/resolver.h"

#include <signal.h>
#include <stdlib.h>

#include "config/discovery.h"
#include "config/load.h"

struct pending_name {
    struct resolver *resolver;
    struct lookup *lookup; /* It is NULL once it has ended. */
};

static void take_answer(struct discovery *discovery, const struct pool_config *pool,
                        struct answer *answer)
{
    discovery->has_failed = answer->count == 0;
    discovery->is_refused = false;
    discovery->is_bypassed = answer->is_bypassed;
    if (discovery->has_failed || discovery->is_bypassed) {
        discovery->failed_at = time(NULL);
        discovery->failure = answer->problem;
    }
    if (discovery->has_failed) {
        free(answer->servers);
        return;
    }
    discovery->answered_at = time(NULL);
    discovery->version = answer->version;
    discovery->has_used_tcp = answer->has_used_tcp;
    discovery_take_answer(discovery, answer->servers, answer->count,
                          discovery_grace(pool, discovery->kind), clock_milliseconds());
}

static void end(struct resolver *resolver)
{
    config_free(resolver->config);
    free(resolver->names);
    resolver->config = NULL;
}

static void on_answer(void *context, struct answer *answer)
{
    struct pending_name *name = context;
    struct resolver *resolver = name->resolver;
    struct discovery *discovery = &resolver->found.items[name - resolver->names];
    name->lookup = NULL;
    take_answer(discovery, &resolver->config->pools[discovery->pool], answer);
    if (--resolver->outstanding > 0)
        return;
    end(resolver);
    resolver->done(resolver);
}

void resolver_start(struct resolver *resolver, struct loop *loop, struct config *config,
                    const struct discovery_list *known)
{
    *resolver =
        (struct resolver){resolver->done, discovery_list_copy(known), config_retain(config),
                          memory_zeroed(known->count, sizeof *resolver->names), known->count};
    for (size_t index = 0; index < known->count; index++) {
        struct pending_name *name = &resolver->names[index];
        name->resolver = resolver;
        name->lookup = lookup_start(loop, &known->items[index], config, on_answer, name);
    }
}

void resolver_cancel(struct resolver *resolver)
{
    if (resolver->config == NULL)
        return;
    ARRAY_EACH (name, resolver->names, resolver->found.count) {
        if (name->lookup != NULL)
            lookup_cancel(name->lookup);
    }
    discovery_list_free(&resolver->found);
    end(resolver);
}

/* Blocking */

struct waiting {
    struct resolver resolver;
    struct loop loop;
    _Atomic ptrdiff_t buffer_bytes;
};

static void stop_waiting(struct resolver *resolver)
{
    loop_stop(&CONTAINER_OF(resolver, struct waiting, resolver)->loop);
}

struct config *resolver_complete(struct config *config, const char *file_name,
                                 struct problem *problem)
{
    if (config == NULL || config->discoveries.count == 0)
        return config;
    struct waiting waiting = {{stop_waiting}};
    struct config *result = NULL;
    if (loop_init(&waiting.loop, &waiting.buffer_bytes)) {
        sighandler_t on_broken_pipe = signal(SIGPIPE, SIG_IGN);
        resolver_start(&waiting.resolver, &waiting.loop, config, &config->discoveries);
        loop_run(&waiting.loop);
        loop_destroy(&waiting.loop);
        signal(SIGPIPE, on_broken_pipe);
        result = config_rediscovered(config, file_name, &waiting.resolver.found, problem);
        discovery_list_free(&waiting.resolver.found);
    } else {
        problem_set(problem, "cannot create an event loop: %m");
    }
    config_free(config);
    return result;
}
