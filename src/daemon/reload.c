#include "daemon/reload.h"

#include <stdlib.h>

#include "base/log.h"
#include "config/access.h"
#include "config/changes.h"
#include "config/discovery.h"
#include "config/listeners.h"
#include "config/lists.h"
#include "config/load.h"
#include "config/pool_checks.h"
#include "daemon/notify.h"
#include "discovery/events.h"
#include "net/job.h"

enum reason {
    REASON_SIGNAL,
    REASON_WATCH,
    REASON_DISCOVERY,
};

/* Resolving names and building a large ring take long enough to hold up clients and repairs. */
struct load {
    struct job job;
    struct reloader *reloader;
    enum reason reason;
    const char *path;
    struct config *previous; /* One reference. */
    struct discovery_list known;
    struct config *config;
    struct problem problem;
};

static void log_advice(const char *advice)
{
    log_warning("%s", advice);
}

/* The listeners stay as they were opened, so each must still have pools to send its keys to. */
static bool serves_every_listener(const struct reloader *reloader, const struct config *config,
                                  struct problem *problem)
{
    const struct cluster *cluster = &reloader->control->cluster;
    ARRAY_EACH (scope, cluster->scopes, cluster->scope_count) {
        size_t pool = config_pool_of(config, scope->id, SLICE(""));
        if (scope->id == SCOPE_SHARED && !config_has_shared_listener(config))
            return problem_set(problem,
                               "%s: the listener of [proxy] can be removed only by a restart",
                               reloader->path);
        if (scope->id != SCOPE_SHARED &&
            (pool == SIZE_MAX || config->pools[pool].listen.count == 0))
            return problem_set(problem,
                               "%s: the listener of pool %s can be removed only by a restart",
                               reloader->path, scope->pool_name);
    }
    return true;
}

static bool can_serve(const struct reloader *reloader, const struct config *config,
                      struct problem *problem)
{
    if (reloader->listening_tls.count > 0 && config->proxy.listen_tls.count == 0)
        return problem_set(problem, "%s: listen_tls can be removed only by a restart",
                           reloader->path);
    if (!serves_every_listener(reloader, config, problem))
        return false;
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        if (!pool_check_for_loop(pool, &reloader->listening, reloader->path, problem) ||
            !pool_check_for_loop(pool, &reloader->listening_tls, reloader->path, problem))
            return false;
        pool_advise(config, pool, log_advice);
    }
    if (access_advice(config, problem))
        log_warning("%s", problem->text);
    return true;
}

static void note_exposure(struct reloader *reloader, const struct config *config)
{
    struct problem advice;
    bool was_exposed = reloader->is_exposed;
    reloader->is_exposed =
        access_is_exposed(&config->proxy, &reloader->listening, &reloader->listening_tls, &advice);
    if (reloader->is_exposed && !was_exposed)
        log_warning("%s", advice.text);
}

static void note_lookups(struct control *control, const struct config *config,
                         const struct discovery_list *before, const struct discovery_list *after)
{
    counters_add(control->counters, COUNTER_RESOLVE_FAILURES,
                 discovery_log_events(config, before, after));
}

static void follow_settings(struct reloader *reloader)
{
    const struct config *config = reloader->control->fleets.config;
    uint64_t interval =
        discovery_first_unknown(&config->discoveries) != NULL ? SECOND_MS : UINT64_MAX;
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        if (pool->discover.count > 0 && pool->refresh_interval < interval)
            interval = pool->refresh_interval;
    }
    note_exposure(reloader, config);
    timer_stop(&reloader->rediscover);
    if (interval != UINT64_MAX)
        timer_start(&reloader->rediscover, interval);
    file_watch_set(&reloader->watch, config->proxy.watch && reloader->path != NULL);
}

static void build(struct job *job)
{
    struct load *load = CONTAINER_OF(job, struct load, job);
    struct config_context context = {&load->known, .loads_access = true,
                                     .zone = load->previous->given_zone};
    if (load->reason == REASON_DISCOVERY)
        load->config =
            config_rediscovered(load->previous, load->path, &load->known, &load->problem);
    else
        load->config = resolver_complete(config_load(load->path, &context, &load->problem),
                                         load->path, &load->problem);
}

static size_t put_in_force(struct load *load)
{
    struct control *control = load->reloader->control;
    size_t changes = changes_log(&load->reloader->started, control->fleets.config, load->config);
    control_apply(control, load->config);
    load->config = NULL;
    return changes;
}

static void conclude_discovery(struct load *load)
{
    struct control *control = load->reloader->control;
    if (load->config != NULL && can_serve(load->reloader, load->config, &load->problem)) {
        put_in_force(load);
        return;
    }
    log_limited(LOG_ERROR, "the discovered servers cannot be used: %s", load->problem.text);
    discovery_list_refuse(&control->discoveries, &control->fleets.config->discoveries,
                          &load->problem);
}

static void conclude_file(struct load *load)
{
    struct reloader *reloader = load->reloader;
    struct control *control = reloader->control;
    /* A writer came back while the file was being read; the watch will tell when it is done. */
    if (load->reason == REASON_WATCH &&
        !file_stamp_equal(file_stamp(load->path), reloader->watch.handled))
        return;
    bool failed = load->config == NULL || !can_serve(reloader, load->config, &load->problem);
    size_t changes = 0;
    if (!failed) {
        note_lookups(control, load->config, &control->discoveries, &load->config->discoveries);
        changes = put_in_force(load);
    }
    control->cluster.last_reload_failed = failed;
    counters_increment(control->counters, failed ? COUNTER_RELOAD_FAILURES : COUNTER_RELOADS);
    if (failed)
        log_error("reload failed, nothing changed: %s", load->problem.text);
    else
        log_info("reloaded %s%s", reloader->path, changes == 0 ? "; nothing changed" : "");
}

static void conclude(struct job *job)
{
    struct load *load = CONTAINER_OF(job, struct load, job);
    struct reloader *reloader = load->reloader;
    if (load->reason == REASON_DISCOVERY)
        conclude_discovery(load);
    else
        conclude_file(load);
    if (load->reason != REASON_DISCOVERY && !reloader->control->cluster.is_stopping)
        notify_ready();
    reloader->load = NULL;
    follow_settings(reloader);
    if (reloader->is_wanted_again)
        reloader_start(reloader);
}

static void release(struct job *job)
{
    struct load *load = CONTAINER_OF(job, struct load, job);
    config_free(load->config);
    config_free(load->previous);
    discovery_list_free(&load->known);
    free(load);
}

/* Does nothing while another load runs. */
static void begin(struct reloader *reloader, enum reason reason)
{
    if (reloader->load != NULL)
        return;
    resolver_cancel(&reloader->resolver);
    timer_stop(&reloader->rediscover);
    if (reason != REASON_DISCOVERY)
        reloader->watch.handled =
            reason == REASON_WATCH ? reloader->watch.seen : file_stamp(reloader->path);
    if (reason != REASON_DISCOVERY && !reloader->control->cluster.is_stopping)
        notify_reloading();
    reloader->load = memory_zeroed(1, sizeof *reloader->load);
    *reloader->load = (struct load){{build, conclude, release},
                                    reloader,
                                    reason,
                                    reloader->path,
                                    config_retain(reloader->control->fleets.config),
                                    discovery_list_copy(&reloader->control->discoveries)};
    job_start(&reloader->load->job, &reloader->control->loop);
}

void reloader_start(struct reloader *reloader)
{
    /* The running load may have read the file before this change. */
    reloader->is_wanted_again = reloader->load != NULL;
    if (reloader->path != NULL)
        begin(reloader, REASON_SIGNAL);
    else
        log_warning("nothing to reload: mcring was started without a configuration file");
}

bool reloader_is_busy(const void *context)
{
    const struct reloader *reloader = context;
    return reloader->load != NULL ||
           (reloader->control->fleets.config->proxy.watch && reloader->path != NULL &&
            !file_stamp_equal(file_stamp(reloader->path), reloader->watch.handled));
}

static void on_file_changed(struct file_watch *watch)
{
    begin(CONTAINER_OF(watch, struct reloader, watch), REASON_WATCH);
}

static void on_rediscover(struct timer *timer)
{
    struct reloader *reloader = CONTAINER_OF(timer, struct reloader, rediscover);
    struct control *control = reloader->control;
    resolver_start(&reloader->resolver, &control->loop, control->fleets.config,
                   &control->discoveries);
}

static void on_resolved(struct resolver *resolver)
{
    struct reloader *reloader = CONTAINER_OF(resolver, struct reloader, resolver);
    struct control *control = reloader->control;
    const struct config *config = control->fleets.config;
    note_lookups(control, config, &control->discoveries, &resolver->found);
    control_take_discoveries(control, config, resolver->found);
    if (discovery_lists_equal(&control->discoveries, &config->discoveries))
        follow_settings(reloader);
    else
        begin(reloader, REASON_DISCOVERY);
}

bool reloader_init(struct reloader *reloader, struct control *control, const char *path,
                   struct problem *problem)
{
    const struct config *config = control->fleets.config;
    *reloader = (struct reloader){control, path, .listening = listeners_without_tls(config),
                                  .listening_tls = lists_copy_addresses(&config->proxy.listen_tls)};
    changes_remember(&reloader->started, config);
    file_watch_init(&reloader->watch, &control->loop, path, on_file_changed);
    reloader->watch.handled = config->stamp;
    timer_init(&reloader->rediscover, &control->loop, on_rediscover);
    reloader->resolver.done = on_resolved;
    note_lookups(control, config, NULL, &config->discoveries);
    follow_settings(reloader);
    return can_serve(reloader, config, problem);
}

void reloader_destroy(struct reloader *reloader)
{
    if (reloader->control == NULL)
        return;
    if (reloader->load != NULL)
        job_cancel(&reloader->load->job);
    resolver_cancel(&reloader->resolver);
    file_watch_set(&reloader->watch, false);
    timer_stop(&reloader->rediscover);
    section_free(&reloader->started);
    free(reloader->listening.items);
    free(reloader->listening_tls.items);
}
