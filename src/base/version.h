#pragma once

#define MCRING_VERSION "0.1.0"

/* Clients choose features by this number, and libmemcached rejects a major version of 0. */
#define MCRING_PROTOCOL_VERSION "1.6.18-mcring"
