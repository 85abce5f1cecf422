#include "simulator/world/directory.h"

#include <inttypes.h>

#include "simulator/kernel/names.h"
#include "simulator/world/rings.h"
#include "simulator/world/servers.h"

static struct server_set listed;
static uint32_t addresses[MOST_SERVERS];
static struct server_text address_texts[MOST_SERVERS];
static uint64_t version;
static unsigned failures;

static enum name_status answer(size_t host, const char *name, struct name_record *records,
                               size_t *count)
{
    if (failures > 0)
        return NAME_TIMED_OUT;
    bool wants_list = strcmp(name, DIRECTORY_NAME) == 0;
    for (size_t server = 0; server < plan.servers; server++) {
        if (wants_list ? set_has(listed, server) : strcmp(name, server_host_name(server)) == 0)
            records[(*count)++] = (struct name_record){server_host_name(server), addresses[server]};
    }
    return *count > 0 ? NAME_FOUND : NAME_UNKNOWN;
}

void directory_init(void)
{
    names_init(answer);
    directory_update();
}

void directory_update(void)
{
    version++;
    listed = rings_wanted()->members;
    for (size_t server = 0; server < plan.servers; server++) {
        addresses[server] = server_address(server);
        address_texts[server] = server_address_text(server);
    }
}

void directory_fail(void)
{
    failures++;
}

void directory_recover(void)
{
    failures--;
}

void directory_write_nodes(struct bytes *out)
{
    struct bytes body = {0};
    bytes_printf(&body, "%" PRIu64, version);
    SET_EACH (server, listed)
        bytes_printf(&body, "%c%s|%s|%d", server == set_next(listed, 0) ? '\n' : ' ',
                     server_host_name(server), address_texts[server].text, MEMCACHED_PORT);
    bytes_printf(out, "CONFIG cluster 0 %zu\r\n%s\n\r\nEND\r\n", bytes_length(&body) + 1,
                 body.data);
    bytes_free(&body);
}
