/* Error lines in memcached's wording. */
#pragma once

#define ERROR_UNKNOWN "ERROR\r\n"
#define ERROR_FORMAT "CLIENT_ERROR bad command line format\r\n"
#define ERROR_DELETE_USAGE \
    "CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]\r\n"
#define ERROR_EXPTIME "CLIENT_ERROR invalid exptime argument\r\n"
#define ERROR_DELTA "CLIENT_ERROR invalid numeric delta argument\r\n"
#define ERROR_DATA_CHUNK "CLIENT_ERROR bad data chunk\r\n"
#define ERROR_LINE_TOO_LONG "CLIENT_ERROR line too long\r\n"
#define ERROR_FLUSH_FORBIDDEN "CLIENT_ERROR flush_all not allowed\r\n"
#define ERROR_UNAUTHENTICATED "CLIENT_ERROR unauthenticated\r\n"
#define ERROR_LOGIN "CLIENT_ERROR authentication failure\r\n"
#define ERROR_TOO_LARGE "SERVER_ERROR object too large for cache\r\n"
#define ERROR_NO_MEMORY_TO_STORE "SERVER_ERROR out of memory storing object\r\n"
#define ERROR_NO_MEMORY_TO_READ "SERVER_ERROR out of memory reading request\r\n"
#define ERROR_NO_MEMORY_TO_REPLY "SERVER_ERROR out of memory writing get response\r\n"
#define ERROR_TOO_MANY_CLIENTS "ERROR Too many open connections\r\n"
#define ERROR_OUTCOME_UNKNOWN "SERVER_ERROR server failed; the outcome is unknown\r\n"
