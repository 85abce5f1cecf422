#include "cli/target.h"

#include <signal.h>
#include <stdlib.h>

#include "backend/line_login.h"
#include "base/memory.h"
#include "cli/cli.h"
#include "config/listeners.h"
#include "config/load.h"
#include "config/mistakes.h"

#define WAIT_MS 2000

static struct config *load_valid_part(const char *path, const struct problem *first)
{
    struct mistakes mistakes = {path};
    struct config *config = mistakes_find(&mistakes);
    free(mistakes.items);
    if (config != NULL)
        fprintf(stderr, "warning: %s; going by the rest of the file\n", first->text);
    return config;
}

static bool find_in_file(struct target *target, const char *path, struct problem *problem)
{
    struct config *config = config_load(path, &(struct config_context){0}, problem);
    if (config == NULL && target->tolerates_mistakes)
        config = load_valid_part(path, problem);
    if (config == NULL)
        return false;
    struct address_list plain = listeners_without_tls(config);
    target->is_tls = plain.count == 0;
    target->address = (target->is_tls ? config->proxy.listen_tls : plain).items[0];
    target->config_path = path;
    if (config->proxy.files.users != NULL)
        target->users_file = memory_string(slice_of(config->proxy.files.users));
    free(plain.items);
    config_free(config);
    return true;
}

bool target_find(struct target *target, const char *path, const char *text, struct problem *problem)
{
    if (path != NULL)
        return find_in_file(target, path, problem);
    /* A proxy outlives a broken edit of its file, and a health check should too. */
    path = text == NULL ? cli_default_config() : NULL;
    if (path != NULL && find_in_file(target, path, problem))
        return true;
    text = text != NULL || path != NULL ? text : cli_variable("MCRING_LISTEN");
    text = text != NULL ? text : "127.0.0.1";
    return address_parse((struct slice){text, strcspn(text, ",")}, DEFAULT_PORT, &target->address,
                         problem);
}

static bool prepare_tls(const struct target *target, struct access *access, struct problem *problem)
{
    struct secret file = {SLICE("")};
    bool is_read = target->certificate_file == NULL ||
                   secret_read(&file, target->certificate_file, "", problem) ||
                   problem_prefix(problem, "--tls-cert");
    if (is_read)
        access->tls = tls_context_create(
            &(struct tls_plan){.certificate = file.text, .key = file.text}, problem);
    secret_forget(&file);
    return access->tls != NULL;
}

bool target_ask(const struct target *target, bool (*talk)(struct line_stream *lines, void *context),
                void *context, struct problem *problem)
{
    struct access access = {.users.first = (char *)target->credentials};
    struct connect_options options = {.access = &access};
    memcpy(options.name, target->address.host, sizeof options.name);
    if (target->is_tls && !prepare_tls(target, &access, problem))
        return false;
    sighandler_t on_broken_pipe = signal(SIGPIPE, SIG_IGN);
    struct endpoint *endpoints;
    size_t count = address_resolve(&target->address, &endpoints, problem);
    bool has_answered = false;
    for (size_t index = 0; index < count && !has_answered; index++) {
        struct line_stream lines;
        options.endpoint = endpoints[index];
        has_answered =
            line_login_open(&lines, &options, WAIT_MS, NULL, NULL) && talk(&lines, context);
        *problem = lines.problem;
        line_stream_close(&lines);
    }
    signal(SIGPIPE, on_broken_pipe);
    free(endpoints);
    tls_context_free(access.tls);
    return has_answered;
}

void target_free(struct target *target)
{
    free(target->users_file);
}
