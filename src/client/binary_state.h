/*
 * What is kept about a client that speaks the binary protocol. Its requests become text commands,
 * whose replies stay text until they leave. A *tag* on each reply slot says how to word it then.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* The part that a command plays in answering a binary request. */
enum binary_part {
    PART_NONE,  /* The client speaks text. */
    PART_WHOLE, /* Its reply is all that the response needs. */
    PART_WRITE, /* If it succeeds, the response waits for the PART_TOKEN that follows. */
    PART_TOKEN, /* It is the `gets` that finds the CAS token of that write. */
};

struct binary_tag {
    uint32_t opaque;
    uint8_t opcode;
    uint8_t part;
    bool may_be_retried; /* If the counter turns out missing, or present, there is no response. */
};

/*
 * Without meta commands, one request can take several commands. It stays in the input meanwhile.
 *
 *     COMMAND --> AWAIT_COUNT --> CREATION --> AWAIT_CREATION --> COMMAND, if another was faster
 *        `------------`-----------------------------`--> TOKEN
 */
enum binary_step {
    STEP_COMMAND,
    STEP_AWAIT_COUNT,
    STEP_CREATION,
    STEP_AWAIT_CREATION,
    STEP_TOKEN,
};

struct binary_state {
    struct binary_tag tag; /* The next slot gets this. */
    uint8_t step;
    uint8_t attempts;
    bool needs_token; /* These two are of the request that is being taken. */
    bool must_retry;

    bool awaits_token; /* This and the rest are of the last reply that has left. */
    uint32_t length;   /* That of the value that was written. */
    uint64_t written;  /* Its hash, or a counter's value. */
};
