/*
 * This module converts between addresses as people write them and endpoints as sockets need them.
 * Both are plain values, which config/ and everything that opens a socket use on any thread.
 */
#pragma once

#include <stdint.h>
#include <sys/socket.h>

#include "base/problem.h"
#include "base/slice.h"

#define ADDRESS_HOST_SIZE 256
#define ADDRESS_TEXT_SIZE (ADDRESS_HOST_SIZE + 16)

enum address_kind {
    ADDRESS_NAME,
    ADDRESS_IPV4,
    ADDRESS_IPV6,
    ADDRESS_UNIX,
};

struct address {
    enum address_kind kind;
    uint16_t port;
    uint16_t mode; /* The permissions of a Unix socket that is listened on, or 0 for the umask's. */
    char host[ADDRESS_HOST_SIZE]; /* The host as written, without brackets; or a socket's path. */
    char text[ADDRESS_TEXT_SIZE]; /* HOST:PORT, [V6]:PORT or unix:PATH */
};

struct endpoint {
    struct sockaddr_storage socket;
    socklen_t length;
};

/* Accepts HOST, HOST:PORT, [V6], [V6]:PORT, unix:PATH and /PATH. Resolves nothing. */
bool address_parse(struct slice text, uint16_t default_port, struct address *address,
                   struct problem *problem);

/* Returns whether two addresses name the same socket, as far as their text shows. */
bool address_equal(const struct address *left, const struct address *right);

/* The same, except that localhost is taken for 127.0.0.1. */
bool address_is_same_place(const struct address *left, const struct address *right);

/* Returns whether `text` is a host name or an IP address, without brackets or a port. */
bool address_is_host(const char *text);

/* Returns whether only this machine can reach `address`, as far as its text shows. */
bool address_is_local(const struct address *address);

/*
 * Finds the endpoints of `address`. Returns their number, or 0 with `problem` set; the caller
 * frees `*endpoints`. Blocks for an ADDRESS_NAME, and only then.
 */
size_t address_resolve(const struct address *address, struct endpoint **endpoints,
                       struct problem *problem);

struct address address_of_endpoint(const struct endpoint *endpoint);

/* `bytes` are the 4 of an IPv4 address or the 16 of an IPv6 one. */
struct endpoint endpoint_of_bytes(const void *bytes, size_t size, uint16_t port);

/* Reads a bare IP address. The result's length is 0 if the text is none. */
struct endpoint endpoint_parse(struct slice text, uint16_t port);

static inline bool endpoint_equal(const struct endpoint *left, const struct endpoint *right)
{
    return left->length == right->length &&
           memcmp(&left->socket, &right->socket, left->length) == 0;
}
