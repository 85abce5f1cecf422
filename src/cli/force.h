/*
 * `mcring fleet force` visits each fleet of a file (cli/visit.h), and changes its ring without
 * asking the proxies or waiting for `shrink_wait`. It leaves once the ring is in force, and they
 * move the keys.
 */
#pragma once

/* Returns the exit status. */
int force_run(const char *path);
