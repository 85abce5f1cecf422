/*
 * The bodies that the admin server sends, which it asks for on the control thread. Each function
 * returns its HTTP status.
 */
#pragma once

#include <stdio.h>

#include "fleet/fleets.h"

/* Start from zero, with the first four fields set. They are borrowed. */
struct admin {
    struct cluster *cluster;
    const struct recovery *recovery;
    const struct migration *migration;
    const struct fleets *fleets;
    struct http *http;
};

int prometheus_write(FILE *out, const struct admin *admin);
int status_write(FILE *out, const struct admin *admin);
