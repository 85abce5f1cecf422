/*
 * Builds the requests that load.c sends on one connection, together with the replies that they must
 * get. A key's value follows from its number, so each reply is known in advance.
 */
#pragma once

#include "common.h"

#define PATTERN_SHIFTS 4096
#define ZIPF_SLOTS 2000000
#define BINARY_HEADER 24
#define BINARY_GETKQ 0x0d
#define BINARY_NOOP 0x0a

enum protocol {
    TEXT,
    META,
    BINARY
};

struct workload {
    uint64_t connections, depth, keys_per_get, value_size, set_percent, keys, first_key, is_zipf;
    uint64_t protocol;               /* That of the reads. */
    uint64_t rate;                   /* Batches a second, or 0 for as many as possible. */
    uint64_t batches_per_connection; /* 0 for no limit. */
    uint64_t milliseconds;           /* 0 stores every key once. */
};

/* A piece of expected reply. Without data, any bytes of that length will do. */
struct piece {
    struct slice bytes;
    bool ends_request;
};

struct batch {
    char *requests;
    char *headers;
    char *headers_end;
    struct piece *pieces;
    size_t piece_count;
    size_t next_piece;
};

static struct workload workload;
static char *pattern;
static uint64_t next_to_fill;
static uint32_t zipf_keys[ZIPF_SLOTS];

static inline void *allocate(size_t size)
{
    void *memory = calloc(1, size + 1);
    if (memory == NULL)
        die("out of memory");
    return memory;
}

/* Under Zipf's law, the key of rank N is asked for in proportion to 1 / N. */
static inline void prepare_zipf(void)
{
    double total = 0, sum = 1;
    for (uint64_t rank = 1; rank <= workload.keys; rank++)
        total += 1 / (double)rank;
    for (uint32_t slot = 0, key = 0; slot < ZIPF_SLOTS; slot++) {
        while (sum < total * slot / ZIPF_SLOTS)
            sum += 1 / (double)(++key + 1);
        zipf_keys[slot] = key;
    }
}

static inline void prepare_keys(void)
{
    if (workload.is_zipf)
        prepare_zipf();
    pattern = allocate(workload.value_size + PATTERN_SHIFTS);
    for (size_t index = 0; index < workload.value_size + PATTERN_SHIFTS; index++)
        pattern[index] = (char)random_below(256);
}

static inline struct slice value_of(uint64_t key)
{
    return (struct slice){pattern + key % PATTERN_SHIFTS, workload.value_size};
}

static inline uint64_t choose_key(void)
{
    return workload.first_key +
           (workload.is_zipf ? zipf_keys[random_below(ZIPF_SLOTS)] : random_below(workload.keys));
}

static inline void batch_init(struct batch *batch)
{
    size_t keys = workload.depth * (workload.keys_per_get + 1);
    batch->requests = allocate(keys * 64 + workload.depth * workload.value_size);
    batch->headers = allocate(keys * 96);
    batch->pieces = allocate(4 * keys * sizeof *batch->pieces);
}

static inline void expect(struct batch *batch, struct slice bytes, bool ends_request)
{
    batch->pieces[batch->piece_count++] = (struct piece){bytes, ends_request};
}

/* Expects what has been written at `headers_end`, up to `end`. */
static inline void expect_header(struct batch *batch, char *end, bool ends_request)
{
    expect(batch, slice_between(batch->headers_end, end), ends_request);
    batch->headers_end = end;
}

static inline char *put_set(struct batch *batch, char *out, uint64_t key)
{
    out = slice_put(put_key(slice_put(out, SLICE("set ")), key), SLICE(" 0 0 "));
    out = slice_put(decimal_put(out, workload.value_size), SLICE("\r\n"));
    expect(batch, SLICE("STORED\r\n"), true);
    return slice_put(slice_put(out, value_of(key)), SLICE("\r\n"));
}

static inline char *put_get(struct batch *batch, char *out)
{
    out = slice_put(out, SLICE("get"));
    for (uint64_t index = 0; index < workload.keys_per_get; index++) {
        uint64_t key = choose_key();
        out = put_key(slice_put(out, SLICE(" ")), key);
        char *end =
            slice_put(batch->headers_end, index > 0 ? SLICE("\r\nVALUE ") : SLICE("VALUE "));
        end = decimal_put(slice_put(put_key(end, key), SLICE(" 0 ")), workload.value_size);
        expect_header(batch, slice_put(end, SLICE("\r\n")), false);
        expect(batch, value_of(key), false);
    }
    expect(batch, SLICE("\r\nEND\r\n"), true);
    return slice_put(out, SLICE("\r\n"));
}

/* This is how dalli asks for several keys. */
static inline char *put_meta_get(struct batch *batch, char *out)
{
    for (uint64_t index = 0; index < workload.keys_per_get; index++) {
        uint64_t key = choose_key();
        out = slice_put(put_key(slice_put(out, SLICE("mg ")), key), SLICE(" v f k q s\r\n"));
        char *end = slice_put(batch->headers_end, index > 0 ? SLICE("\r\nVA ") : SLICE("VA "));
        end = put_key(slice_put(decimal_put(end, workload.value_size), SLICE(" f0 k")), key);
        end = decimal_put(slice_put(end, SLICE(" s")), workload.value_size);
        expect_header(batch, slice_put(end, SLICE("\r\n")), false);
        expect(batch, value_of(key), false);
    }
    expect(batch, SLICE("\r\nMN\r\n"), true);
    return slice_put(out, SLICE("mn\r\n"));
}

static inline char *put_binary_header(char *out, bool is_reply, uint8_t opcode)
{
    bool has_key = opcode == BINARY_GETKQ, has_item = has_key && is_reply;
    uint32_t body = htonl((uint32_t)(has_key * KEY_LENGTH + has_item * (4 + workload.value_size)));
    char header[BINARY_HEADER] = {(char)(0x80 + is_reply), (char)opcode, 0,
                                  (char)(has_key * KEY_LENGTH), (char)(has_item * 4)};
    memcpy(header + 8, &body, sizeof body);
    return slice_put(out, (struct slice){header, sizeof header});
}

static inline char *put_binary_get(struct batch *batch, char *out)
{
    for (uint64_t index = 0; index < workload.keys_per_get; index++) {
        uint64_t key = choose_key();
        out = put_key(put_binary_header(out, false, BINARY_GETKQ), key);
        /* The header ends with the CAS token, which is not known. */
        expect_header(batch, put_binary_header(batch->headers_end, true, BINARY_GETKQ) - 8, false);
        expect(batch, (struct slice){NULL, 8}, false);
        expect_header(batch, put_key(slice_put(batch->headers_end, SLICE("\0\0\0\0")), key), false);
        expect(batch, value_of(key), false);
    }
    expect_header(batch, put_binary_header(batch->headers_end, true, BINARY_NOOP), true);
    return put_binary_header(out, false, BINARY_NOOP);
}

static inline struct slice batch_fill(struct batch *batch)
{
    char *out = batch->requests;
    batch->headers_end = batch->headers;
    batch->piece_count = batch->next_piece = 0;
    for (uint64_t index = 0; index < workload.depth; index++) {
        if (workload.milliseconds == 0)
            out = put_set(batch, out, workload.first_key + next_to_fill++ % workload.keys);
        else if (random_below(100) < workload.set_percent)
            out = put_set(batch, out, choose_key());
        else if (workload.protocol == TEXT)
            out = put_get(batch, out);
        else
            out = workload.protocol == META ? put_meta_get(batch, out) : put_binary_get(batch, out);
    }
    return slice_between(batch->requests, out);
}

static inline bool batch_is_answered(const struct batch *batch)
{
    return batch->next_piece == batch->piece_count;
}

/* Returns how many requests these bytes have completed. */
static inline size_t batch_check(struct batch *batch, struct slice input)
{
    size_t completed = 0;
    while (input.length > 0) {
        if (batch_is_answered(batch))
            die("a reply that was not asked for");
        struct piece *piece = &batch->pieces[batch->next_piece];
        size_t length = piece->bytes.length < input.length ? piece->bytes.length : input.length;
        if (piece->bytes.data != NULL && memcmp(piece->bytes.data, input.data, length) != 0)
            die("a wrong reply");
        input = slice_after(input, length);
        piece->bytes.data = piece->bytes.data != NULL ? piece->bytes.data + length : NULL;
        piece->bytes.length -= length;
        batch->next_piece += piece->bytes.length == 0;
        completed += piece->bytes.length == 0 && piece->ends_request;
    }
    return completed;
}
