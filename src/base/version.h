/* This is the version that mcring reports in --version, the log, `stats` and the admin pages. */
#pragma once

#define MCRING_VERSION "0.1.0"
