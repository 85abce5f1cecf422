/*
 * The classic commands on items. The caller has checked the number of words, and for all but the
 * retrievals also the length of the key.
 */
#pragma once

#include "simulator/memcached/call.h"

call_handler classic_get, classic_gets, classic_gat, classic_gats;
call_handler classic_set, classic_add, classic_replace, classic_append, classic_prepend;
call_handler classic_cas, classic_incr, classic_decr, classic_touch, classic_delete;
