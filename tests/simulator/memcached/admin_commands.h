/* The commands on the server as a whole. The caller has checked the number of words. */
#pragma once

#include "simulator/memcached/call.h"

call_handler admin_command_flush_all, admin_command_version, admin_command_verbosity;
call_handler admin_command_quit, admin_command_stats, admin_command_lru_crawler;
