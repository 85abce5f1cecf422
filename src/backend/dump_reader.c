#include "backend/dump_reader.h"

#include "backend/line_login.h"
#include "base/log.h"

/* A crawler that is short of CPU, or told to sleep, takes long to fill its first buffer. */
#define SILENCE_MS (2 * MINUTE_MS)
#define LRU_WALK_SPACING_MS (1100 / (LRU_WALKS - 1))
#define NAP_MS 20

static enum key_dump_status status_of_last_line(struct slice line, struct problem *problem)
{
    /* An older release does not start to crawl if it has no items. */
    if (slice_equal(line, SLICE("END")) || slice_starts_with(line, SLICE("NOTSTARTED")))
        return DUMP_COMPLETE;
    problem_set(problem, "it answered lru_crawler metadump with \"%s\"", log_escape(line).text);
    if (slice_starts_with(line, SLICE("BUSY")) || slice_starts_with(line, SLICE("ERROR locked")))
        return DUMP_BUSY;
    if (slice_starts_with(line, SLICE("BADCLASS")))
        return DUMP_NO_HASH_WALK;
    return slice_starts_with(line, SLICE("ERROR")) || slice_starts_with(line, SLICE("CLIENT_ERROR"))
               ? DUMP_FORBIDDEN
               : DUMP_FAILED;
}

struct attempt {
    const struct dump_reader *reader;
    uint32_t options_version; /* The server's, from before its address was taken. */
};

/* A host that has died or moved closes no connection, and would pass for a slow crawler. */
static bool keeps_waiting(void *context)
{
    const struct attempt *attempt = context;
    const struct dump_reader *reader = attempt->reader;
    return reader->server->state != SERVER_DOWN &&
           reader->server->options_version == attempt->options_version &&
           (reader->keeps_waiting == NULL || reader->keeps_waiting(reader->context));
}

static bool await_lru_thread(struct attempt *attempt, struct problem *problem)
{
    while (clock_milliseconds() < attempt->reader->server->next_lru_walk) {
        if (!keeps_waiting(attempt))
            return problem_set(problem, "the dump was given up");
        nanosleep(&(struct timespec){.tv_nsec = NAP_MS * 1000000}, NULL);
    }
    return true;
}

static bool connect_to_server(struct attempt *attempt, struct line_stream *lines)
{
    const struct dump_reader *reader = attempt->reader;
    struct connect_options options = server_connect_options(reader->server);
    bool is_open = line_login_open(lines, &options, reader->timeout, keeps_waiting, attempt);
    access_release(options.access);
    lines->timeout = SILENCE_MS;
    return is_open;
}

enum key_dump_status dump_reader_run(const struct dump_reader *reader, struct problem *problem)
{
    struct line_stream lines;
    enum key_dump_status status = DUMP_FAILED;
    struct attempt attempt = {reader, reader->server->options_version};
    if (reader->walks_lru && !await_lru_thread(&attempt, problem))
        return status;
    uint64_t first_line_at = 0;
    bool is_open = connect_to_server(&attempt, &lines) &&
                   line_stream_printf(&lines, "lru_crawler metadump %s\r\n",
                                      reader->walks_lru ? "all" : "hash");
    for (struct slice line; is_open && (is_open = line_stream_read(&lines, &line));) {
        char storage[KEY_MAX_LENGTH];
        struct dumped_item item;
        if (first_line_at == 0)
            first_line_at = clock_milliseconds();
        if (item_parse_dump_line(line, storage, &item)) {
            reader->visit(reader->context, &item, line);
        } else if (!slice_equal(line, SLICE("OK")) && !slice_starts_with(line, SLICE("key="))) {
            status = status_of_last_line(line, problem);
            break;
        }
    }
    if (reader->walks_lru && status == DUMP_COMPLETE)
        reader->server->next_lru_walk = first_line_at + LRU_WALK_SPACING_MS;
    if (!is_open)
        *problem = lines.problem;
    zone_traffic_count(reader->server->zone, lines.stream.bytes_written, lines.stream.bytes_read);
    line_stream_close(&lines);
    return status;
}
