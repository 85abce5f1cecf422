#include "daemon/reload.h"

#include <stdlib.h>

#include "base/log.h"
#include "config/access.h"
#include "config/changes.h"
#include "config/discovery.h"
#include "config/listeners.h"
#include "config/lists.h"
#include "config/load.h"
#include "config/pool.h"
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
    struct config *previous;     /* One reference. */
    struct discovery_list found; /* Only for REASON_DISCOVERY. */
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

/* Says once that lookups fail, and once that they work again. */
static void note_lookups(struct reloader *reloader, const struct discovery_list *list)
{
    bool fails = false;
    for (const struct discovery *name = list->items;
         name != NULL && name < list->items + list->count; name++) {
        if (name->failed && !reloader->discovery_fails)
            log_warning("discover: %s; keeping its %zu known servers", name->failure.text,
                        name->found.count);
        counters_add(reloader->control->counters, COUNTER_RESOLVE_FAILURES, name->failed);
        fails |= name->failed;
    }
    if (reloader->discovery_fails && !fails && list->count > 0)
        log_info("discover: every name resolves again");
    reloader->discovery_fails = fails;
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
    const struct discovery_list *known = &load->previous->discoveries;
    const char *zone = load->previous->given_zone;
    if (load->reason != REASON_DISCOVERY) {
        load->config = config_load(
            load->path,
            &(struct config_context){known, .resolves = true, .loads_access = true, .zone = zone},
            &load->problem);
        return;
    }
    for (size_t index = 0; index < known->count; index++)
        discovery_find(&load->found, &known->items[index].name, known, true);
    if (!discovery_lists_equal(&load->found, known))
        load->config = config_parse(
            load->previous->source, load->path,
            &(struct config_context){&load->found, .secrets = load->previous, .zone = zone},
            &load->problem);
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
    note_lookups(load->reloader, &load->found);
    if (load->config != NULL && can_serve(load->reloader, load->config, &load->problem))
        put_in_force(load);
    else if (load->problem.text[0] != '\0')
        log_limited(LOG_ERROR, "the discovered servers cannot be used: %s", load->problem.text);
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
        note_lookups(reloader, &load->config->discoveries);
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
    discovery_list_free(&load->found);
    free(load);
}

/* Does nothing while another load runs. */
static void begin(struct reloader *reloader, enum reason reason)
{
    if (reloader->load != NULL)
        return;
    if (reason != REASON_DISCOVERY)
        reloader->watch.handled =
            reason == REASON_WATCH ? reloader->watch.seen : file_stamp(reloader->path);
    reloader->load = memory_zeroed(1, sizeof *reloader->load);
    *reloader->load = (struct load){{build, conclude, release},
                                    reloader,
                                    reason,
                                    reloader->path,
                                    config_retain(reloader->control->fleets.config)};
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

static void on_file_changed(struct file_watch *watch)
{
    begin(CONTAINER_OF(watch, struct reloader, watch), REASON_WATCH);
}

static void on_rediscover(struct timer *timer)
{
    begin(CONTAINER_OF(timer, struct reloader, rediscover), REASON_DISCOVERY);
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
    note_lookups(reloader, &config->discoveries);
    follow_settings(reloader);
    return can_serve(reloader, config, problem);
}

void reloader_destroy(struct reloader *reloader)
{
    if (reloader->control == NULL)
        return;
    if (reloader->load != NULL)
        job_cancel(&reloader->load->job);
    file_watch_set(&reloader->watch, false);
    timer_stop(&reloader->rediscover);
    section_free(&reloader->started);
    free(reloader->listening.items);
    free(reloader->listening_tls.items);
}
