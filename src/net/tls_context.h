/* Certificates and rules for one side of TLS connections. Immutable; any thread may use one. */
#pragma once

#include "base/problem.h"
#include "base/slice.h"

struct ssl_ctx_st;

/* Texts are PEM, and empty if not given. */
struct tls_plan {
    bool is_server;
    bool verifies;            /* the peer must show a certificate that `authorities` vouch for */
    struct slice authorities; /* empty for those of the system */
    struct slice certificate; /* followed by its chain */
    struct slice key;
};

/* Allows TLS 1.2 and later. NULL with `problem` set. */
struct ssl_ctx_st *tls_context_create(const struct tls_plan *plan, struct problem *problem);

/* Sessions that use it keep it alive. Accepts NULL. */
void tls_context_free(struct ssl_ctx_st *context);

/* Words for what is wrong with the dates of its own certificate; or NULL. */
const char *tls_context_fault(const struct ssl_ctx_st *context);
