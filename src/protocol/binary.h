/*
 * The packets of memcached's binary protocol. This module cuts a client's input into requests, and
 * writes the headers of responses. It is pure, so any thread may use it, and a request points into
 * the input. protocol/binary_command.h turns requests into the text commands that servers get.
 */
#pragma once

#include "protocol/framer.h"

#define BINARY_REQUEST_MAGIC '\x80'
#define BINARY_HEADER_LENGTH 24

/* Like every refusal, these are text lines until they are written. */
#define ERROR_BINARY_FRAME "CLIENT_ERROR bad frame\r\n"
#define ERROR_BINARY_KEY "CLIENT_ERROR key too long for base64\r\n"

/* What an opcode asks for, whether quietly or not. */
enum binary_kind {
    BINARY_UNKNOWN,
    BINARY_GET,
    BINARY_GAT,
    BINARY_TOUCH,
    BINARY_SET,
    BINARY_ADD,
    BINARY_REPLACE,
    BINARY_APPEND,
    BINARY_PREPEND,
    BINARY_INCR,
    BINARY_DECR,
    BINARY_DELETE,
    BINARY_FLUSH,
    BINARY_NOOP,
    BINARY_VERSION,
    BINARY_STAT,
    BINARY_QUIT,
    BINARY_SASL_LIST,
    BINARY_SASL_AUTH,
    BINARY_SASL_STEP,
};

struct binary_opcode {
    enum binary_kind kind;
    bool is_quiet; /* A read then has no response for a miss, and anything else none for success. */
    bool shows_key;
};

extern const struct binary_opcode binary_opcodes[UINT8_MAX + 1];

static inline bool binary_kind_reads(enum binary_kind kind)
{
    return kind >= BINARY_GET && kind <= BINARY_TOUCH;
}

static inline bool binary_kind_stores(enum binary_kind kind)
{
    return kind >= BINARY_SET && kind <= BINARY_PREPEND;
}

static inline bool binary_kind_counts(enum binary_kind kind)
{
    return kind == BINARY_INCR || kind == BINARY_DECR;
}

struct binary_request {
    uint8_t opcode;
    enum binary_kind kind;
    uint32_t opaque;
    uint64_t cas;
    struct slice extras;
    struct slice key;
    struct slice value;
    size_t length;     /* The request covers this many bytes of input. */
    uint64_t discard;  /* So many more belong to it, and must be thrown away as they come. */
    const char *error; /* This is an error line, or NULL for a valid request. */
    bool is_last;      /* The input cannot be trusted after it, so the connection is to end. */
    bool is_ignored;   /* It is no request at all, and gets no response. */
};

/* Returns false if more input is needed. */
bool binary_peek(const struct framer_limits *limits, struct slice input,
                 struct binary_request *request);

/* Reads the big-endian number of `size` bytes at `offset`. */
uint64_t binary_number(struct slice bytes, size_t offset, size_t size);

/* Writes one, and returns the position after it. */
char *binary_put_number(char *out, uint64_t number, size_t size);

enum binary_status {
    STATUS_OK = 0x00,
    STATUS_NOT_FOUND = 0x01,
    STATUS_EXISTS = 0x02,
    STATUS_TOO_LARGE = 0x03,
    STATUS_INVALID = 0x04,
    STATUS_NOT_STORED = 0x05,
    STATUS_NOT_NUMERIC = 0x06,
    STATUS_NOT_ALLOWED = 0x20,
    STATUS_UNKNOWN_COMMAND = 0x81,
    STATUS_NO_MEMORY = 0x82,
    STATUS_NOT_SUPPORTED = 0x83,
    STATUS_INTERNAL_ERROR = 0x84,
    STATUS_TEMPORARY_FAILURE = 0x86,
};

struct binary_response {
    uint8_t opcode;
    enum binary_status status;
    uint32_t opaque;
    uint64_t cas;
    bool has_flags;
    uint32_t flags;
    struct slice key;
    struct slice value;
};

#define BINARY_HEAD_LIMIT (BINARY_HEADER_LENGTH + 4)

/* Writes all that comes before the key and the value, and returns it. */
struct slice binary_put_head(char out[BINARY_HEAD_LIMIT], const struct binary_response *response);

/* Returns the status for a text reply to a request of that kind. */
enum binary_status binary_status_of(enum binary_kind kind, const struct reply *reply);

/* Returns memcached's words for a status, or an empty slice if it has none. */
struct slice binary_status_text(enum binary_status status);
