#include "cluster/reload.h"

#include <stdlib.h>

#include "base/log.h"
#include "base/memory.h"
#include "config/changes.h"
#include "config/pool.h"
#include "config/settings.h"
#include "net/job.h"

/* Building a large ring takes long enough to hold up new clients and repairs. */
struct load {
    struct job job;
    struct reloader *reloader;
    const char *path;
    struct config *config;
    struct problem problem;
};

static bool can_serve(const struct reloader *reloader, const struct config *config,
                      struct problem *problem)
{
    for (size_t index = 0; index < config->pool_count; index++) {
        if (!pool_check_for_loop(&config->pools[index], &reloader->listening, reloader->path,
                                 problem))
            return false;
        if (pool_advice(&config->pools[index], problem))
            log_warning("%s", problem->text);
    }
    return true;
}

static void read_file(struct job *job)
{
    struct load *load = CONTAINER_OF(job, struct load, job);
    load->config = config_load(load->path, &load->problem);
}

static void apply(struct job *job)
{
    struct load *load = CONTAINER_OF(job, struct load, job);
    struct reloader *reloader = load->reloader;
    struct cluster *cluster = reloader->cluster;
    if (load->config != NULL && can_serve(reloader, load->config, &load->problem)) {
        size_t changes = changes_log(&reloader->started, cluster_config(cluster), load->config);
        cluster_apply(cluster, load->config);
        load->config = NULL;
        counters_add(cluster->counters, COUNTER_RELOADS, 1);
        log_info("reloaded %s%s", reloader->path, changes == 0 ? "; nothing changed" : "");
    } else {
        counters_add(cluster->counters, COUNTER_RELOAD_FAILURES, 1);
        log_error("reload failed, nothing changed: %s", load->problem.text);
    }
    reloader->load = NULL;
    if (reloader->is_wanted_again)
        reloader_start(reloader);
}

static void release(struct job *job)
{
    struct load *load = CONTAINER_OF(job, struct load, job);
    config_free(load->config);
    free(load);
}

void reloader_start(struct reloader *reloader)
{
    if (reloader->path == NULL) {
        log_warning("nothing to reload: mcring was started without a configuration file");
        return;
    }
    /* The running load may have read the file before this change. */
    reloader->is_wanted_again = reloader->load != NULL;
    if (reloader->is_wanted_again)
        return;
    reloader->load = memory_zeroed(1, sizeof *reloader->load);
    *reloader->load = (struct load){{read_file, apply, release}, reloader, reloader->path};
    job_start(&reloader->load->job, &reloader->cluster->loop);
}

bool reloader_init(struct reloader *reloader, struct cluster *cluster, const struct config *config,
                   const char *path, struct problem *problem)
{
    const struct address_list *listen = &config->proxy.listen;
    *reloader =
        (struct reloader){.cluster = cluster, .path = path, .listening.count = listen->count};
    reloader->listening.items = memory_zeroed(listen->count, sizeof *listen->items);
    memcpy(reloader->listening.items, listen->items, listen->count * sizeof *listen->items);
    changes_remember(&reloader->started, config);
    return can_serve(reloader, config, problem);
}

void reloader_destroy(struct reloader *reloader)
{
    if (reloader->load != NULL)
        job_cancel(&reloader->load->job);
    settings_free(&reloader->started);
    free(reloader->listening.items);
}
