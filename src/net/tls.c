#include "net/tls.h"

#include <openssl/err.h>
#include <openssl/ssl.h>
#include <openssl/x509v3.h>
#include <pthread.h>
#include <stdlib.h>

#include "base/memory.h"
#include "net/address.h"

#define SHORT_WRITE (8 * KIB)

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
    *count = room < tls->arrived.length ? room : tls->arrived.length;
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

/* An address is checked as one, and must not be sent as a server name. */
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
    return SSL_set1_host(session, host) && SSL_set_tlsext_host_name(session, host);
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
    else if (tls->state == TLS_SHAKING_HANDS && SSL_is_init_finished(tls->session))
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

void tls_say_goodbye(struct tls *tls)
{
    if (tls->state == TLS_OPEN || tls->state == TLS_ENDED)
        SSL_shutdown(tls->session);
    ERR_clear_error();
}
