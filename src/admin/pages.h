/*
 * The bodies that the admin server sends, which it asks for on the control thread. Each function
 * returns its HTTP status.
 */
#pragma once

#include <stdio.h>

#include "migration/migration.h"

/* Start from zero, with the first three fields set. They are borrowed. */
struct admin {
    struct cluster *cluster;
    const struct recovery *recovery;
    const struct migration *migration;
    struct http *http;
};

int prometheus_write(FILE *out, const struct admin *admin);
int status_write(FILE *out, const struct admin *admin);
