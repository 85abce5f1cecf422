/* Health, status and metrics over HTTP, on the control thread. It changes nothing. */
#pragma once

#include "cluster/cluster.h"

/* Listens on each `admin_listen` address. NULL with `problem` set. */
struct admin *admin_open(struct cluster *cluster, struct problem *problem);

/* Accepts NULL. */
void admin_close(struct admin *admin);
