/* What DNS and a configuration endpoint say: each server's address, and the wanted ring's list. */
#pragma once

#include "simulator/kernel/bytes.h"

/* This name has the list. Each server's own name ends with it. */
#define DIRECTORY_NAME "cache.test"

void directory_init(void);

/* Has the answers catch up with the servers' addresses and the wanted ring. */
void directory_update(void);

/* These nest. Meanwhile every question to DNS times out. */
void directory_fail(void);
void directory_recover(void);

/* Appends the reply to `config get cluster`. */
void directory_write_nodes(struct bytes *out);
