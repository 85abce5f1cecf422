#include "base/list.h"
#include "base/memory.h"
#include "cli/cli.h"
#include "net/tls.h"

static const struct {
    const char *name;
    int (*run)(int count, char **arguments);
} subcommands[] = {
    {"status", status_main},
    {"help", help_main},
    {"version", version_main},
    {"check", check_main},
    {"locate", locate_main},
    {"ring", ring_main},
    {"plan", plan_main},
    {"ping", ping_main},
    {"fleet", fleet_main},
    {"import-twemproxy", import_twemproxy_main},
    {"import-mcrouter", import_mcrouter_main},
};

int main(int count, char **arguments)
{
    memory_setup();
    tls_setup();
    for (size_t index = 0; count > 1 && index < COUNT_OF(subcommands); index++) {
        if (strcmp(arguments[1], subcommands[index].name) == 0)
            return cli_finish(subcommands[index].run(count - 1, arguments + 1));
    }
    return cli_finish(serve_main(count, arguments));
}
