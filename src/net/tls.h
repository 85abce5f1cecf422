/*
 * A TLS context holds the certificates and rules for one side of connections. config/ and `mcring
 * ping` create contexts; they are immutable, so any thread may use one.
 *
 * A session belongs to one stream, on that stream's thread. It is a filter between buffers and does
 * no I/O, so a whole batch still takes one system call, and nothing decrypted waits inside it.
 */
#pragma once

#include "base/problem.h"
#include "net/buffer.h"

/* The texts are in PEM form, and empty if not given. */
struct tls_plan {
    bool is_server;
    bool verifies;            /* The peer must show a certificate signed by `authorities`. */
    struct slice authorities; /* If this is empty, the system's authorities are used. */
    struct slice certificate; /* The certificate's chain may follow it. */
    struct slice key;
};

/* The context allows TLS 1.2 and later. On failure, returns NULL with `problem` set. */
struct ssl_ctx_st *tls_context_create(const struct tls_plan *plan, struct problem *problem);

/* Sessions that use the context keep it alive. Accepts NULL. */
void tls_context_free(struct ssl_ctx_st *context);

/* Returns what is wrong with the dates of the context's own certificate, or NULL. */
const char *tls_context_fault(const struct ssl_ctx_st *context);

/* This says how to secure one connection. Both fields are borrowed only while it is opened. */
struct tls_choice {
    struct ssl_ctx_st *context; /* NULL means no TLS. */
    const char *name; /* The server must prove this name or IP address. NULL if accepting. */
};

enum tls_state {
    TLS_HANDSHAKING,
    TLS_OPEN,
    TLS_ENDED, /* The peer will send no more. */
    TLS_FAILED,
};

struct tls {
    struct ssl_st *session;
    struct blocks *blocks;
    struct slice arrived; /* This is the unread input of tls_decrypt(). */
    struct buffer wire;   /* The stream must send these encrypted bytes. */
    size_t covered;       /* The stream notes here how many plain bytes `wire` holds. */
    enum tls_state state;
    bool wrote_long;     /* The previous write was a long one. */
    const char *failure; /* This static text explains TLS_FAILED. */
    bool is_refused;     /* The failure is an alert from the peer. */
};

struct tls *tls_create(struct tls_choice choice, struct blocks *blocks);
void tls_free(struct tls *tls);

/* Consumes all of `arrived`, and appends what that yields to `plain`. May add to `wire`. */
void tls_decrypt(struct tls *tls, struct slice arrived, struct buffer *plain);

/* Appends to `wire`. The handshake must be done, and `plain` must not be empty. */
void tls_encrypt(struct tls *tls, struct slice plain);

/* Adds to `wire` the close_notify alert, which says that nothing more will come. */
void tls_shutdown(struct tls *tls);

/* Call once, before anything uses OpenSSL. */
void tls_setup(void);
