/*
 * What the admin side looks at, and the bodies that it makes of that. All of this folder runs on
 * the control thread, and changes nothing that bears on a request.
 */
#pragma once

#include <stdio.h>

#include "admin/history.h"
#include "fleet/fleets.h"

/* The state of admin/inquiry.h. */
struct inquiry {
    struct timer poll;
    uint64_t begun_at; /* By clock_nanoseconds(), or 0 between inquiries. */
    bool is_closed;
};

#define MOST_WAITING_REQUESTS 64

/* The state of admin/fleet_inquiry.h. */
struct fleet_inquiry {
    struct timer poll;
    uint64_t deadline; /* It is 0 between roll calls. */
    bool is_closed;
    struct evhttp_request *requests[MOST_WAITING_REQUESTS];
    size_t request_count;
};

/* Start from zero, with the fields up to `context` set. They are borrowed. */
struct admin {
    struct cluster *cluster;
    struct recovery *recovery;
    const struct migration *migration;
    struct fleets *fleets;
    bool (*is_reloading)(const void *context); /* A changed configuration is not in force yet. */
    const void *context;
    struct http *http;
    struct history history;
    struct inquiry inquiry;
    struct fleet_inquiry fleet_inquiry;
};

/* It returns its HTTP status. */
int prometheus_write(FILE *out, const struct admin *admin);
