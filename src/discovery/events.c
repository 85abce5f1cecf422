#include "discovery/events.h"

#include "base/log.h"
#include "base/quantity.h"
#include "config/discovery.h"

static void log_failure(const struct discovery *before, const struct discovery *after)
{
    const char *setting = discovery_setting(after->kind);
    if (after->has_failed && (before == NULL || !before->has_failed))
        log_warning("%s: %s; keeping its %zu known servers", setting, after->failure.text,
                    after->count);
    else if (after->is_bypassed && (before == NULL || !before->is_bypassed))
        log_warning("%s: %s; a known node has answered instead", setting, after->failure.text);
    else if (before != NULL && (before->has_failed || before->is_bypassed) && !after->has_failed &&
             !after->is_bypassed)
        log_info("%s: %s resolves again", setting, after->name.text);
}

static void log_servers(const struct discovery_list *before, const struct discovery *after,
                        uint64_t grace)
{
    const char *setting = discovery_setting(after->kind);
    ARRAY_EACH (server, after->servers, after->count) {
        const struct discovered_server *old = discovery_find_server(before, &server->address);
        if (old != NULL && old->missing_since == 0 && server->missing_since != 0)
            log_info("%s: %s no longer gives server %s, which keeps its place for %s", setting,
                     after->name.text, server->address.text,
                     quantity_format(QUANTITY_DURATION, grace).text);
        else if (old != NULL && old->missing_since != 0 && server->missing_since == 0)
            log_info("%s: %s gives server %s again", setting, after->name.text,
                     server->address.text);
    }
}

size_t discovery_log_events(const struct config *config, const struct discovery_list *before,
                            const struct discovery_list *after)
{
    size_t failures = 0;
    ARRAY_EACH (discovery, after->items, after->count) {
        const struct discovery *old = discovery_find(before, discovery->kind, &discovery->name);
        log_failure(old, discovery);
        log_servers(&(struct discovery_list){(struct discovery *)old, old != NULL}, discovery,
                    config->pools[discovery->pool].discover_grace);
        failures += discovery->has_failed || discovery->is_bypassed;
    }
    return failures;
}
