#include "net/tls.h"

#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/ssl.h>
#include <openssl/x509v3.h>
#include <pthread.h>
#include <stdlib.h>
#include <time.h>

#include "base/memory.h"
#include "net/address.h"

#define SHORT_WRITE (8 * KIB)
/* This bounds what a client can make the proxy hold before it is authenticated. */
#define LONGEST_CLIENT_CHAIN (32 * KIB)

/* Contexts */

static BIO *open_text(struct slice text)
{
    return memory_check(BIO_new_mem_buf(text.data, (int)text.length));
}

static bool refuse(struct problem *problem, const char *what)
{
    const char *reason = ERR_reason_error_string(ERR_peek_last_error());
    return problem_set(problem, "%s: %s", what, reason != NULL ? reason : "unknown error");
}

/* Without this callback, OpenSSL would ask for a passphrase on the terminal. */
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
    /* This flag lets the file hold an intermediate authority or a server's own certificate. */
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
    if (own != NULL && ASN1_TIME_cmp_time_t(X509_get0_notAfter(own), time(NULL)) == -1)
        return "has expired";
    return own != NULL && ASN1_TIME_cmp_time_t(X509_get0_notBefore(own), time(NULL)) > 0
               ? "is not valid yet"
               : NULL;
}

/* Sessions */

static BIO_METHOD *buffer_method;

static int write_wire(BIO *bio, const char *data, size_t length, size_t *written)
{
    struct tls *tls = BIO_get_data(bio);
    buffer_append(&tls->wire, tls->blocks, (struct slice){data, length});
    *written = length;
    return 1;
}

static int read_arrived(BIO *bio, char *out, size_t room, size_t *count)
{
    struct tls *tls = BIO_get_data(bio);
    *count = MIN(room, tls->arrived.length);
    slice_put(out, (struct slice){tls->arrived.data, *count});
    tls->arrived = slice_after(tls->arrived, *count);
    BIO_clear_retry_flags(bio);
    if (*count == 0)
        BIO_set_retry_read(bio);
    return *count > 0;
}

static long control(BIO *bio, int command, long number, void *pointer)
{
    return command == BIO_CTRL_FLUSH;
}

static void create_method(void)
{
    buffer_method = memory_check(BIO_meth_new(BIO_TYPE_SOURCE_SINK, "buffers"));
    BIO_meth_set_write_ex(buffer_method, write_wire);
    BIO_meth_set_read_ex(buffer_method, read_arrived);
    BIO_meth_set_ctrl(buffer_method, control);
}

static void fail(struct tls *tls)
{
    long verdict = SSL_get_verify_result(tls->session);
    unsigned long error = ERR_peek_last_error();
    const char *reason = ERR_reason_error_string(error);
    tls->state = TLS_FAILED;
    tls->is_refused = ERR_GET_REASON(error) >= SSL_AD_REASON_OFFSET &&
                      ERR_GET_REASON(error) <= SSL_AD_REASON_OFFSET + UINT8_MAX;
    if (ERR_GET_REASON(error) == SSL_R_CERTIFICATE_VERIFY_FAILED)
        tls->failure = X509_verify_cert_error_string(verdict);
    else if (ERR_GET_REASON(error) == SSL_R_WRONG_VERSION_NUMBER)
        tls->failure = "the other side does not speak TLS";
    else
        tls->failure = reason != NULL ? reason : "unknown error";
    ERR_clear_error();
}

/* An IP address is checked as an address, and must not be sent as a server name. */
static bool expect_name(SSL *session, const char *name)
{
    char host[ADDRESS_HOST_SIZE];
    size_t length = strcspn(name, "%");
    snprintf(host, sizeof host, "%.*s", (int)(length - (length > 1 && name[length - 1] == '.')),
             name);
    if (X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(session), host))
        return true;
    ERR_clear_error();
    SSL_set_hostflags(session, X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS);
    return X509_VERIFY_PARAM_set1_host(SSL_get0_param(session), host, 0) &&
           SSL_set_tlsext_host_name(session, host);
}

struct tls *tls_create(struct tls_choice choice, struct blocks *blocks)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, create_method);
    struct tls *tls = memory_zeroed(1, sizeof *tls);
    *tls = (struct tls){memory_check(SSL_new(choice.context)), blocks, SLICE("")};
    BIO *bio = memory_check(BIO_new(buffer_method));
    BIO_set_data(bio, tls);
    BIO_set_init(bio, 1);
    SSL_set_bio(tls->session, bio, bio);
    if (choice.name == NULL) {
        SSL_set_accept_state(tls->session);
        return tls;
    }
    SSL_set_connect_state(tls->session);
    if (!expect_name(tls->session, choice.name) ||
        SSL_get_error(tls->session, SSL_do_handshake(tls->session)) != SSL_ERROR_WANT_READ)
        fail(tls);
    return tls;
}

void tls_free(struct tls *tls)
{
    SSL_free(tls->session);
    buffer_clear(&tls->wire, tls->blocks);
    free(tls);
}

/* A peer that asks for answers and does not read them could fill the memory. */
static void limit_answers(struct tls *tls)
{
    if (SSL_version(tls->session) < TLS1_3_VERSION ||
        buffer_length(&tls->wire) > tls->covered + SHORT_WRITE) {
        buffer_clear(&tls->wire, tls->blocks);
        tls->state = TLS_FAILED;
        tls->failure = "the other side asked to renegotiate";
    }
}

void tls_decrypt(struct tls *tls, struct slice arrived, struct buffer *plain)
{
    size_t unsent = buffer_length(&tls->wire);
    tls->arrived = arrived;
    int result;
    do {
        size_t count = 0;
        char *out = buffer_reserve(plain, tls->blocks, tls->arrived.length + KIB);
        result = SSL_read_ex(tls->session, out, plain->capacity - plain->end, &count);
        buffer_commit(plain, out + count);
    } while (result == 1 && (tls->arrived.length > 0 || SSL_pending(tls->session) > 0));
    int error = SSL_get_error(tls->session, result);
    tls->arrived = SLICE("");
    if (error == SSL_ERROR_ZERO_RETURN)
        tls->state = TLS_ENDED;
    else if (error != SSL_ERROR_NONE && error != SSL_ERROR_WANT_READ)
        fail(tls);
    else if (tls->state == TLS_OPEN && buffer_length(&tls->wire) > unsent)
        limit_answers(tls);
    else if (tls->state == TLS_HANDSHAKING && SSL_is_init_finished(tls->session))
        tls->state = TLS_OPEN;
}

static void write_records(struct tls *tls, struct slice plain)
{
    size_t written;
    if (plain.length > 0 && tls->state != TLS_FAILED &&
        !SSL_write_ex(tls->session, plain.data, plain.length, &written))
        fail(tls);
}

/*
 * Some servers, memcached among them, read part of a record and then wait for their socket, while
 * the rest sits in their TLS library. That happens when what they parse spans records. So a long
 * write, or one that may be the end of a long one, gives its last byte a record of its own, which
 * keeps their socket readable until they have had everything.
 */
void tls_encrypt(struct tls *tls, struct slice plain)
{
    bool is_long = plain.length > SHORT_WRITE;
    size_t tail = !SSL_is_server(tls->session) && (is_long || tls->wrote_long);
    tls->wrote_long = is_long;
    buffer_reserve(&tls->wire, tls->blocks, plain.length + KIB);
    write_records(tls, (struct slice){plain.data, plain.length - tail});
    write_records(tls, slice_after(plain, plain.length - tail));
}

void tls_shutdown(struct tls *tls)
{
    if (tls->state == TLS_OPEN || tls->state == TLS_ENDED)
        SSL_shutdown(tls->session);
    ERR_clear_error();
}

/* A job's thread may still be using OpenSSL as the process exits, so that must not clean up. */
void tls_setup(void)
{
    OPENSSL_init_crypto(OPENSSL_INIT_NO_ATEXIT, NULL);
}
