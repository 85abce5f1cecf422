/* The bodies that the admin server sends. Each returns its HTTP status. */
#pragma once

#include <stdio.h>

#include "cluster/cluster.h"

int prometheus_write(FILE *out, struct cluster *cluster);
int status_write(FILE *out, struct cluster *cluster);
