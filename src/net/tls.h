/*
 * One TLS session, as a filter between buffers. It does no I/O, so a stream still makes one system
 * call for a whole batch, and nothing decrypted ever waits inside it.
 */
#pragma once

#include "net/buffer.h"
#include "net/tls_context.h"

/* How to secure one connection. Both are borrowed for the call that takes this. */
struct tls_choice {
    struct ssl_ctx_st *context; /* NULL for no TLS */
    const char
        *name; /* that the server must prove: a host name or an IP address. NULL on a server. */
};

enum tls_state {
    TLS_SHAKING_HANDS,
    TLS_OPEN,
    TLS_ENDED, /* the peer will send no more */
    TLS_FAILED,
};

struct tls {
    struct ssl_st *session;
    struct blocks *blocks;
    struct slice arrived; /* during tls_decrypt() */
    struct buffer wire;   /* for the owner to send */
    size_t covered;       /* for the owner: plain bytes that `wire` stands for */
    enum tls_state state;
    bool wrote_long;     /* last time */
    const char *failure; /* static text */
    bool is_refused;     /* the failure is what the peer said of us */
};

struct tls *tls_create(struct tls_choice choice, struct blocks *blocks);
void tls_free(struct tls *tls);

/* Takes all of `arrived`, and appends what that yields to `plain`. Either may add to `wire`. */
void tls_decrypt(struct tls *tls, struct slice arrived, struct buffer *plain);

/* Needs the handshake done, and at least one byte. */
void tls_encrypt(struct tls *tls, struct slice plain);

/* Adds the notice that nothing more will come. */
void tls_say_goodbye(struct tls *tls);
