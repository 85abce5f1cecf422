/*
 * Finds a running proxy and connects to it, for `mcring ping` and `mcring status`. It blocks. The
 * caller owns the target, which starts from zero.
 */
#pragma once

#include "config/config.h"
#include "net/line_stream.h"

struct target {
    struct address address;
    bool tolerates_mistakes; /* The caller may set this, to use what is valid of a broken file. */
    bool is_tls;
    const char *certificate_file; /* If set, it is borrowed, and has the key too. */
    char *users_file;             /* The configuration's `listen_auth_file`, or NULL. */
    const char *config_path;      /* That configuration's, which is borrowed. */
    const char *credentials;      /* If set, they are borrowed, and used if the proxy asks. */
};

/* Either may be NULL. With neither, it is where a proxy started in this environment would listen.
 */
bool target_find(struct target *target, const char *path, const char *text,
                 struct problem *problem);

/* Calls `talk` on a connection to each of its addresses, until that returns true. */
bool target_ask(const struct target *target, bool (*talk)(struct line_stream *lines, void *context),
                void *context, struct problem *problem);

void target_free(struct target *target);
