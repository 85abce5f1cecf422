/* DNS, as libc and c-ares show it. The simulator's world supplies the records. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#define MEMCACHED_PORT 11211
#define MOST_NAME_RECORDS 256

struct name_record {
    const char *target; /* An SRV record's. */
    uint32_t address;
};

enum name_status {
    NAME_FOUND,
    NAME_UNKNOWN,
    NAME_TIMED_OUT,
};

/* Writes the records that the host gets for the name now, and how many they are. */
typedef enum name_status name_server(size_t host, const char *name, struct name_record *records,
                                     size_t *count);

void names_init(name_server *server);
