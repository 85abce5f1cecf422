/*
 * A proxy without threads or sockets, for unit tests: two workers' routers, replicators and
 * backends, and the control thread's monitors. Connections never open. Their messages stay queued
 * until the test answers or loses them, so the test decides the order of every event.
 *
 * There is one rig at a time. Servers are numbered from 0 by their place on the preference list of
 * the key "k" under the first configuration, and servers that are added later come after those.
 */
#pragma once

#include "support/unit.h"

#include "migration/migration.h"
#include "routing/router.h"

/* Whose connection is meant: worker 0, worker 1, or the server's monitor. */
#define WORKERS 2
#define MONITOR WORKERS
#define MOST_SERVERS 4

struct rig_request {
    struct request request;
    bool is_answered;
    enum outcome outcome;
    char reply[80]; /* It is empty if there was none. */
};

/* Starts with `count` servers that are up and have every feature but explicit CAS values. */
void rig_start(size_t count, const char *pool_settings);

/* Checks that no lock, pin or work is left over once the workers have stopped. */
int rig_teardown(void **state);

/* Reloads with only those of the servers whose numbers are digits in `servers`. */
void rig_reload(const char *servers, const char *pool_settings);

struct cluster *rig_cluster(void);
struct thread_context *rig_thread(size_t worker);
struct server *rig_server(size_t server);
struct monitor *rig_monitor(size_t server);

/*
 * Sends a client's command, which ends with "=VALUE" if it has one. A flush_all goes to server 0.
 * Returns NULL if the command has to wait.
 */
struct rig_request *rig_request(size_t worker, const char *text);

/*
 * The rig itself answers the commands on marks, and has vetting find no item unless that is on a
 * primary just after its lock. After this call the test answers all of those.
 */
void rig_show_marks(void);

/* Tells the workers what the pool's fleet knows of that server. It works for one server in a test.
 */
void rig_tell_outages(size_t server, struct outage_facts facts);

/* Has another thread mark the server down just after the next request's route has been found. */
void rig_mark_down_after_routing(size_t server);

/*
 * Lets a millisecond pass, runs the patient tasks, and ends the delays of the monitors. Otherwise
 * the rig's clock stands still.
 */
void rig_wait(void);

/* Does the part of the fill watch that works off backlogs. Returns whether any is unfinished. */
bool rig_copy_backlogs(void);

/* Returns the next command that the connection would write, as for rig_request(); or "". */
const char *rig_next(size_t who, size_t server);

/* Answers the next command. `reply` is NULL for a `get` that misses. */
void rig_reply(size_t who, size_t server, const char *reply);

/* Checks that the next command starts with `start`, and answers it. */
#define rig_expect(who, server, start, reply)                                             \
    do {                                                                                  \
        char next[sizeof(start)];                                                         \
        snprintf(next, sizeof next, "%.*s", (int)sizeof next - 1, rig_next(who, server)); \
        assert_string_equal(next, start);                                                 \
        rig_reply(who, server, reply);                                                    \
    } while (0)

#define rig_expect_nothing(who, server) assert_string_equal(rig_next(who, server), "")

/* Fails the connection, as if its first `sent` messages had reached the server. */
void rig_fail(size_t who, size_t server, size_t sent);

#define assert_answer(request, expected_outcome, expected_reply) \
    do {                                                         \
        assert_true((request)->is_answered);                     \
        assert_int_equal((request)->outcome, expected_outcome);  \
        assert_string_equal((request)->reply, expected_reply);   \
    } while (0)
