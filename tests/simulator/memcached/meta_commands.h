/*
 * The meta commands, in each of their dialects. Of the draft in late 1.5 releases there is only
 * what a probe sends. The caller has checked that the release knows the verb, and that there is a
 * key of a lawful length.
 */
#pragma once

#include "simulator/memcached/call.h"

call_handler meta_command_get, meta_command_set, meta_command_delete, meta_command_arithmetic;
call_handler meta_command_debug, meta_command_no_op;
