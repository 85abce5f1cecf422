/*
 * Asks DNS for addresses or SRV records with c-ares, on a loop and that loop's thread. Each query
 * reads the system's resolver settings anew, and follows their search list. Unlike libc, it can ask
 * over TCP, on which servers that shorten their answers over UDP give the whole.
 */
#pragma once

#include "net/address.h"
#include "net/loop.h"

struct dns_question {
    struct address name; /* Addresses get its port. */
    bool is_for_services;
    bool uses_tcp;
};

struct dns_record {
    struct address address;   /* An address of the name, or a service's target and port. */
    struct endpoint endpoint; /* The target's address if the answer has one, or of length 0. */
};

struct dns_answer {
    struct dns_record *records;
    size_t count;
    bool is_unreachable;    /* No DNS server has said whether the name exists. */
    struct problem problem; /* It says why there are no records. */
};

/* The answer lasts until this returns. The query is gone by then, and must not be cancelled. */
typedef void dns_callback(void *context, const struct dns_answer *answer);

/* Never calls `done` before it returns. */
struct dns_query *dns_query_start(struct loop *loop, const struct dns_question *question,
                                  dns_callback *done, void *context);
void dns_query_cancel(struct dns_query *query);

/* Reads the SRV records of a DNS message into a zeroed answer, whose `records` the caller frees. */
void dns_read_services(struct slice message, struct dns_answer *answer);
