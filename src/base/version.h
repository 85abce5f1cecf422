/* These are the versions that mcring reports in --version, the log, `stats` and the admin pages. */
#pragma once

#define MCRING_VERSION "0.1.0"

/* Clients choose features by the reply to `version`; libmemcached rejects a major version of 0. */
#define MCRING_PROTOCOL_VERSION "1.6.18-mcring"
