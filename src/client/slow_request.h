/*
 * Works out where a slow request's time went, and puts it in cluster/slow_log.h. client/replies.h
 * calls it as the request is answered, on the worker's thread. It only borrows.
 */
#pragma once

#include "client/client.h"

static inline bool slow_request_is_due(const struct proxy_config *settings, uint32_t microseconds)
{
    return microseconds >= settings->slow_log_threshold * 1000 && settings->slow_log_threshold > 0;
}

/* `taken_at` is by loop_tick(). */
void slow_request_note(struct client *client, const struct request *request, uint32_t taken_at);
