#include "net/tls_context.h"

#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/ssl.h>

#include "base/memory.h"

/* Bounds what a client can make the proxy hold before it is known. */
#define LONGEST_CLIENT_CHAIN (32 * KIB)

static BIO *open_text(struct slice text)
{
    return memory_check(BIO_new_mem_buf(text.data, (int)text.length));
}

static bool refuse(struct problem *problem, const char *what)
{
    const char *reason = ERR_reason_error_string(ERR_peek_last_error());
    return problem_set(problem, "%s: %s", what, reason != NULL ? reason : "unknown error");
}

/* Without this, OpenSSL would ask on the terminal. */
static int give_no_passphrase(char *buffer, int size, int is_writing, void *context)
{
    return -1;
}

typedef bool certificate_user(SSL_CTX *context, X509 *certificate, size_t index);

static bool use_as_own(SSL_CTX *context, X509 *certificate, size_t index)
{
    return index == 0 ? SSL_CTX_use_certificate(context, certificate)
                      : SSL_CTX_add1_chain_cert(context, certificate);
}

static bool use_as_authority(SSL_CTX *context, X509 *certificate, size_t index)
{
    return X509_STORE_add_cert(SSL_CTX_get_cert_store(context), certificate);
}

static bool read_certificates(SSL_CTX *context, struct slice text, certificate_user *use,
                              const char *what, struct problem *problem)
{
    BIO *input = open_text(text);
    size_t count = 0;
    bool is_usable = true;
    for (X509 *next;
         is_usable && (next = PEM_read_bio_X509(input, NULL, give_no_passphrase, NULL)) != NULL;) {
        is_usable = use(context, next, count++);
        X509_free(next);
    }
    BIO_free(input);
    if (!is_usable || ERR_GET_REASON(ERR_peek_last_error()) != PEM_R_NO_START_LINE)
        return refuse(problem, what);
    return count > 0 || problem_set(problem, "%s: the file has no certificate in PEM form", what);
}

static bool read_key(SSL_CTX *context, struct slice text, struct problem *problem)
{
    BIO *input = open_text(text);
    EVP_PKEY *key = PEM_read_bio_PrivateKey(input, NULL, give_no_passphrase, NULL);
    BIO_free(input);
    if (key == NULL)
        return problem_set(problem, "found no private key in PEM form and without a passphrase");
    bool fits = SSL_CTX_use_PrivateKey(context, key) && SSL_CTX_check_private_key(context);
    EVP_PKEY_free(key);
    return fits || problem_set(problem, "the private key does not belong to the certificate");
}

static bool trust(SSL_CTX *context, const struct tls_plan *plan, struct problem *problem)
{
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, NULL);
    if (plan->authorities.length == 0)
        return SSL_CTX_set_default_verify_paths(context) ||
               refuse(problem, "the system's authorities");
    /* So that an intermediate authority, or a server's own certificate, may be given. */
    X509_VERIFY_PARAM_set_flags(SSL_CTX_get0_param(context), X509_V_FLAG_PARTIAL_CHAIN);
    return read_certificates(context, plan->authorities, use_as_authority, "the authorities",
                             problem);
}

/* Connections are long-lived, and a resumed session would skip the check of its certificate. */
static void set_rules(SSL_CTX *context, bool is_server)
{
    if (SSL_CTX_get_min_proto_version(context) < TLS1_2_VERSION)
        SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION);
    SSL_CTX_set_options(context, SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_TICKET);
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_num_tickets(context, 0);
    if (is_server) {
        SSL_CTX_set_mode(context, SSL_MODE_RELEASE_BUFFERS);
        SSL_CTX_set_max_cert_list(context, LONGEST_CLIENT_CHAIN);
    }
}

SSL_CTX *tls_context_create(const struct tls_plan *plan, struct problem *problem)
{
    SSL_CTX *context = SSL_CTX_new(plan->is_server ? TLS_server_method() : TLS_client_method());
    bool is_ready = context != NULL || refuse(problem, "OpenSSL cannot start");
    if (is_ready)
        set_rules(context, plan->is_server);
    if (is_ready && plan->verifies)
        is_ready = trust(context, plan, problem);
    if (is_ready && plan->certificate.length > 0)
        is_ready =
            read_certificates(context, plan->certificate, use_as_own, "the certificate", problem) &&
            read_key(context, plan->key, problem);
    ERR_clear_error();
    if (is_ready)
        return context;
    SSL_CTX_free(context);
    return NULL;
}

void tls_context_free(SSL_CTX *context)
{
    SSL_CTX_free(context);
}

const char *tls_context_fault(const SSL_CTX *context)
{
    const X509 *own = SSL_CTX_get0_certificate(context);
    if (own != NULL && X509_cmp_current_time(X509_get0_notAfter(own)) < 0)
        return "has expired";
    return own != NULL && X509_cmp_current_time(X509_get0_notBefore(own)) > 0 ? "is not valid yet"
                                                                              : NULL;
}
