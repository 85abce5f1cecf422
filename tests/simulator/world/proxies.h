/*
 * The proxies, by index. Each has a host, with a configuration file and the clients that use it,
 * and runs one process after another. Processes stay valid for the whole run.
 */
#pragma once

#include "simulator/kernel/process.h"
#include "simulator/world/rings.h"

#define NO_PROXY SIZE_MAX

#define PROXIES_EACH(proxy) for (size_t proxy = 0; proxy < plan.proxies; proxy++)

/* Gives each the wanted ring. None runs yet. */
void proxies_init(void);

/* Returns NULL unless it runs. A proxy that is stopping or paused does. */
struct process *proxy_process(size_t proxy);

/* Does nothing if it runs already. */
void proxy_start(size_t proxy);

/* These do nothing unless it runs. The second returns once the process has ended. */
void proxy_kill(size_t proxy);
void proxy_stop(size_t proxy);

/* Writes the file, and sends SIGHUP if the proxy runs. */
void proxy_reload(size_t proxy, const struct ring *ring);
const struct ring *proxy_ring(size_t proxy);

/* When any proxy's ring last changed. */
uint64_t proxies_last_edit(void);

/* Call when a pause of its process has ended. */
void proxy_note_resumption(size_t proxy);

/* Returns NEVER while a thread of its process is paused, and 0 if none has been. */
uint64_t proxy_resumed_at(size_t proxy);

/* Call for each of its commands on a key. The second returns NEVER until its process has sent one.
 */
void proxy_note_command(size_t proxy);
uint64_t proxy_first_command_at(size_t proxy);

/* Whether clients should be sent there: it runs and is not stopping. */
bool proxy_takes_clients(size_t proxy);

/* Whether it has been starting, paused, stopping or dead at any moment since that time. */
bool proxy_was_unwell_since(size_t proxy, uint64_t time);

/* When any process last ended, or 0. */
uint64_t proxies_last_exit(void);

const char *proxy_name(size_t proxy);

static inline size_t proxy_host(size_t proxy)
{
    return plan.servers + plan.mirror_servers + proxy;
}

static inline size_t proxy_on_host(size_t host)
{
    return host - proxy_host(0);
}
