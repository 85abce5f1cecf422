/* This is the version that mcring reports in --version, the log, `stats` and the admin pages. */
#pragma once

#define MCRING_VERSION "0.3.0"

/* The commit that the program was built from. It is empty if that is not known. */
extern const char version_commit[];

/* The name, the version and any commit, as `mcring --version` prints them. */
extern const char version_line[];
