#include "cli/help.h"

#include <stdio.h>
#include <string.h>

#include "base/list.h"

static const char introduction[] =
    "mcring spreads memcached keys over many servers by consistent hashing.\n"
    "\n"
    "Usage:\n"
    "  mcring -c FILE                 serve; SIGHUP reloads FILE\n"
    "  mcring --server ADDR...        serve without a file\n"
    "  mcring COMMAND ...\n"
    "\n"
    "Options for serving:\n"
    "  -c, --config FILE              the configuration\n"
    "  --threads N                    worker threads, or auto; overrules the file\n"
    "  --zone NAME                    where this proxy runs; overrules the file\n"
    "  --version, --help\n"
    "\n"
    "Instead of a file:\n"
    "  --server ADDR...               the servers\n"
    "  --discover NAME[:PORT]         every address of that name is a server\n"
    "  --discover-srv NAME            the same for its SRV records\n"
    "  --discover-cluster ADDR        the same for the nodes of an ElastiCache or Memorystore "
    "endpoint\n"
    "  --discover-grace TIME          how long a server that has left DNS keeps its place (1m)\n"
    "  --fleet NAME                   act as one with the other proxies of that name\n"
    "  --fleet-contact ADDR           a server outside the list that may have the fleet's record\n"
    "  --shrink-wait TIME             how long a change to far too small servers is held (10m)\n"
    "  --tls                          use TLS to the servers\n"
    "  --listen ADDR                  where clients connect (127.0.0.1:11211)\n"
    "  --admin-listen ADDR            serve the status page and metrics there\n"
    "  --log-format json\n"
    "\n"
    "Commands:\n";

static const char conclusion[] =
    "ADDR is HOST[:PORT], [IPV6][:PORT] or unix:PATH, and the port defaults to 11211. Each option "
    "for\n"
    "serving has a variable, such as MCRING_CONFIG, MCRING_SERVERS or MCRING_DISCOVER_SRV, with "
    "commas\n"
    "between addresses. The exit status is 0, 1 for a failure, or 2 for wrong usage.\n";

static const struct topic {
    const char *command;
    const char *usage;
    const char *summary;
    const char *details;
} topics[] = {
    {"status", "mcring status [ADDR | -c FILE] [--json] [--watch] [--wait settled]",
     "show what a running proxy sees",
     "  ADDR                where the proxy listens\n"
     "  -c, --config FILE   find that in the proxy's configuration\n"
     "  --tls               ADDR is a listener with TLS, whose certificate is not checked\n"
     "  --auth-file FILE    log in as its first USER:PASSWORD; -c uses listen_auth_file\n"
     "  --tls-cert FILE     a client certificate, followed by its key\n"
     "  --json              print JSON, as /status gives it\n"
     "  --watch             redraw every two seconds, until Ctrl-C\n"
     "  --wait settled      wait until every server is up and has its copies, and no change is "
     "under way\n"
     "  --timeout TIME      give that wait up after a time such as 10m\n"
     "\n"
     "With neither, it asks where a proxy would listen if it were started in this environment.\n"
     "The exit status is 0 if the proxy is healthy, and 1 if it is not or does not answer.\n"},
    {"check", "mcring check -c FILE [--connect]", "list every mistake in a configuration",
     "  -c, --config FILE   the configuration, or else MCRING_CONFIG\n"
     "  --connect           also try each server, with TLS and login, and say what it runs\n"},
    {"ping", "mcring ping [[--tls] ADDR | -c FILE]", "exit with 0 if a running proxy answers",
     "  ADDR                where the proxy listens\n"
     "  -c, --config FILE   find that in the proxy's configuration\n"
     "  --tls               ADDR is a listener with TLS, whose certificate is not checked\n"
     "\n"
     "With neither, it asks where a proxy would listen if it were started in this environment.\n"
     "A request for a password or a certificate counts as an answer.\n"},
    {"locate", "mcring locate -c FILE [--all] [--pool NAME] [KEY...]",
     "print the server of each key",
     "  -c, --config FILE   the configuration\n"
     "  --all               add the other servers, in the order of failover\n"
     "  --pool NAME         place the keys as that pool's own listener would\n"
     "\n"
     "Without a KEY, it reads one a line from standard input. It prints KEY<TAB>SERVER.\n"},
    {"ring", "mcring ring -c FILE [--keys FILE] [--json | --svg]",
     "show each server's share of the keys",
     "  -c, --config FILE   the configuration\n"
     "  --keys FILE         count these keys, one a line; - is standard input\n"
     "  --json              print JSON\n"
     "  --svg               draw the ring\n"},
    {"plan", "mcring plan OLD NEW [--keys FILE] [--connect] [--json]",
     "show what a change of configuration would move",
     "  --connect           ask the servers how much of what is cached would fit\n"
     "  --keys FILE         count these keys, one a line; - is standard input\n"
     "  --json              print JSON\n"},
    {"fleet",
     "mcring fleet status [-c FILE | ADDR] [--json]\n"
     "       mcring fleet force -c FILE\n"
     "       mcring fleet pause -c FILE [--for TIME]\n"
     "       mcring fleet resume -c FILE",
     "see and steer all the proxies of a fleet",
     "  status              list every proxy, the servers that they miss, and the hottest keys\n"
     "  force               put the file's list in force, without any vote or wait\n"
     "  pause, resume       stop and continue the background moves of every proxy\n"
     "\n"
     "  -c, --config FILE   a configuration with the fleet's servers; no proxy need run here\n"
     "  ADDR                have the proxy that listens there ask; --tls, --tls-cert and\n"
     "                      --auth-file are as for mcring status\n"
     "  --json              print JSON, as /fleet gives it\n"
     "  --for TIME          end the pause after a time such as 10m (1h)\n"
     "\n"
     "Without -c, it uses the configuration of a proxy started in this environment.\n"},
    {"import-twemproxy", "mcring import-twemproxy FILE [--pool NAME] [--directory DIR]",
     "convert twemproxy's configuration",
     "  --pool NAME         take only this pool\n"
     "  --directory DIR     write NAME.ini there for each pool, instead of printing one file\n"
     "  --split             write such files here if there are several pools\n"
     "\n"
     "The exit status is 1 if keys would move.\n"},
    {"import-mcrouter", "mcring import-mcrouter FILE [--listen ADDR] [--route-prefix PREFIX]",
     "convert mcrouter's configuration",
     "  --listen ADDR           where mcring should listen, which the file does not say\n"
     "  --route-prefix PREFIX   convert this one of several routes, instead of the first\n"
     "\n"
     "Standard error names each difference, with its place in the file. The exit status is 1 if\n"
     "anything is not carried over.\n"},
    {"version", "mcring version", "print the version", ""},
    {"help", "mcring help [COMMAND]", "explain a command", ""},
};

bool help_print_for(const char *command)
{
    ARRAY_EACH (topic, topics, COUNT_OF(topics)) {
        if (strcmp(topic->command, command) != 0)
            continue;
        printf("Usage: %s\n\nUse it to %s.\n%s%s", topic->usage, topic->summary,
               topic->details[0] != '\0' ? "\n" : "", topic->details);
        return true;
    }
    return false;
}

void help_print_overview(void)
{
    fputs(introduction, stdout);
    ARRAY_EACH (topic, topics, COUNT_OF(topics))
        printf("  mcring %-23s %s\n", topic->command, topic->summary);
    printf("\n%s", conclusion);
}
