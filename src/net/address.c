#include "net/address.h"

#include <arpa/inet.h>
#include <ctype.h>
#include <netdb.h>
#include <stdio.h>
#include <strings.h>
#include <sys/un.h>

#include "base/decimal.h"
#include "base/log.h"
#include "base/memory.h"

#define UNIX_PATH_LIMIT (sizeof((struct sockaddr_un){0}.sun_path) - 1)

static void compose_text(struct address *address)
{
    char host[ADDRESS_HOST_SIZE];
    memcpy(host, address->host, sizeof host);
    if (address->kind == ADDRESS_UNIX)
        snprintf(address->text, sizeof address->text, "unix:%s", host);
    else if (address->kind == ADDRESS_IPV6)
        snprintf(address->text, sizeof address->text, "[%s]:%u", host, address->port);
    else
        snprintf(address->text, sizeof address->text, "%s:%u", host, address->port);
}

static bool parse_path(struct slice path, struct address *address, struct problem *problem)
{
    if (path.length == 0 || path.length > UNIX_PATH_LIMIT)
        return problem_set(problem, "a socket path needs 1 to %zu bytes", UNIX_PATH_LIMIT);
    address->kind = ADDRESS_UNIX;
    address->port = 0;
    slice_put(address->host, path);
    return true;
}

/* Parses an IPv6 literal, ignoring any %zone. */
static bool parse_ipv6(const char *host, struct in6_addr *binary)
{
    char bare[ADDRESS_HOST_SIZE] = "";
    memcpy(bare, host, strcspn(host, "%"));
    return inet_pton(AF_INET6, bare, binary) == 1;
}

static bool classify_host(struct address *address, bool bracketed, struct problem *problem)
{
    const char *host = address->host;
    struct in6_addr binary;
    for (const char *cursor = host; *cursor != '\0'; cursor++) {
        if (!isalnum((unsigned char)*cursor) && !strchr(bracketed ? ":.%-_" : ".-_", *cursor))
            return problem_set(problem, "a host cannot contain \"%s\"",
                               log_escape((struct slice){cursor, 1}).text);
    }
    if (bracketed) {
        address->kind = ADDRESS_IPV6;
        return parse_ipv6(host, &binary) || problem_set(problem, "not a valid IPv6 address");
    }
    /* The resolver would read 010.0.0.1 as octal, and 11211 as a whole address. */
    if (host[strspn(host, "0123456789.")] == '\0') {
        address->kind = ADDRESS_IPV4;
        return inet_pton(AF_INET, host, &binary) == 1 ||
               problem_set(problem, "not a valid IPv4 address; write one like 127.0.0.1:11211");
    }
    address->kind = ADDRESS_NAME;
    return true;
}

static bool parse_port(struct slice rest, struct address *address, struct problem *problem)
{
    uint64_t port;
    if (rest.length == 0)
        return true;
    if (rest.data[0] != ':' || !decimal_parse(slice_after(rest, 1), &port) || port < 1 ||
        port > UINT16_MAX)
        return problem_set(problem, "the port must be a number from 1 to 65535");
    address->port = (uint16_t)port;
    return true;
}

static bool parse_host_and_port(struct slice text, struct address *address, struct problem *problem)
{
    bool bracketed = slice_starts_with(text, SLICE("["));
    const char *host_end = memchr(text.data, bracketed ? ']' : ':', text.length);
    if (bracketed && host_end == NULL)
        return problem_set(problem, "the closing ] is missing");
    if (memmem(text.data, text.length, "://", 3) != NULL)
        return problem_set(problem, "write HOST:PORT, not a URL");
    if (!bracketed && host_end != NULL && host_end != memrchr(text.data, ':', text.length))
        return problem_set(problem, "too many colons; write HOST:PORT, or [ADDRESS]:PORT for IPv6");
    if (host_end == NULL)
        host_end = slice_end(text);

    struct slice host = slice_between(text.data + bracketed, host_end);
    if (host.length == 0)
        return problem_set(problem, "the host is missing");
    if (host.length >= sizeof address->host)
        return problem_set(problem, "the host is longer than %zu bytes", sizeof address->host - 1);
    slice_put(address->host, host);
    return classify_host(address, bracketed, problem) &&
           parse_port(slice_between(host_end + bracketed, slice_end(text)), address, problem);
}

bool address_parse(struct slice text, uint16_t default_port, struct address *address,
                   struct problem *problem)
{
    *address = (struct address){.port = default_port};
    bool parsed;
    if (text.length >= 5 && strncasecmp(text.data, "unix:", 5) == 0)
        parsed = parse_path(slice_after(text, 5), address, problem);
    else if (slice_starts_with(text, SLICE("/")))
        parsed = parse_path(text, address, problem);
    else if (memchr(text.data, '@', text.length) != NULL)
        return problem_set(problem, "bad address: it cannot have a user or a password");
    else
        parsed = parse_host_and_port(text, address, problem);
    if (!parsed)
        return problem_prefix(problem, "bad address \"%s\"", log_escape(text).text);
    compose_text(address);
    return true;
}

bool address_equal(const struct address *left, const struct address *right)
{
    if (left->kind != right->kind || left->port != right->port)
        return false;
    if (left->kind == ADDRESS_UNIX)
        return strcmp(left->host, right->host) == 0;
    if (left->kind != ADDRESS_IPV6)
        return strcasecmp(left->host, right->host) == 0;
    struct in6_addr binaries[2];
    return parse_ipv6(left->host, &binaries[0]) && parse_ipv6(right->host, &binaries[1]) &&
           IN6_ARE_ADDR_EQUAL(&binaries[0], &binaries[1]) &&
           strcmp(strchrnul(left->host, '%'), strchrnul(right->host, '%')) == 0;
}

static bool is_localhost(const struct address *address)
{
    return strcmp(address->host, "127.0.0.1") == 0 || strcasecmp(address->host, "localhost") == 0;
}

bool address_is_same_place(const struct address *left, const struct address *right)
{
    return address_equal(left, right) ||
           (left->port == right->port && is_localhost(left) && is_localhost(right));
}

static size_t resolve_path(const struct address *address, struct endpoint **endpoints)
{
    struct sockaddr_un path = {.sun_family = AF_UNIX};
    slice_put(path.sun_path, slice_of(address->host));
    *endpoints = memory_zeroed(1, sizeof **endpoints);
    memcpy(&(*endpoints)->socket, &path, sizeof path);
    (*endpoints)->length = sizeof path;
    return 1;
}

size_t address_resolve(const struct address *address, struct endpoint **endpoints,
                       struct problem *problem)
{
    if (address->kind == ADDRESS_UNIX)
        return resolve_path(address, endpoints);

    char port[8];
    snprintf(port, sizeof port, "%u", address->port);
    struct addrinfo hints = {
        .ai_socktype = SOCK_STREAM,
        .ai_flags = AI_NUMERICSERV | (address->kind == ADDRESS_NAME ? 0 : AI_NUMERICHOST),
    };
    struct addrinfo *answers;
    *endpoints = NULL;
    int status = getaddrinfo(address->host, port, &hints, &answers);
    if (status != 0) {
        problem_set(problem, "cannot resolve %s: %s", address->host, gai_strerror(status));
        return 0;
    }
    size_t count = 0;
    for (const struct addrinfo *answer = answers; answer != NULL; answer = answer->ai_next) {
        *endpoints = memory_resize(*endpoints, count + 1, sizeof **endpoints);
        struct endpoint *endpoint = &(*endpoints)[count++];
        *endpoint = (struct endpoint){.length = answer->ai_addrlen};
        memcpy(&endpoint->socket, answer->ai_addr, answer->ai_addrlen);
    }
    freeaddrinfo(answers);
    return count;
}

struct address address_of_endpoint(const struct endpoint *endpoint)
{
    struct address address = {.kind = ADDRESS_UNIX};
    const void *socket = &endpoint->socket;
    if (endpoint->socket.ss_family == AF_INET) {
        address.kind = ADDRESS_IPV4;
        address.port = ntohs(((const struct sockaddr_in *)socket)->sin_port);
    } else if (endpoint->socket.ss_family == AF_INET6) {
        address.kind = ADDRESS_IPV6;
        address.port = ntohs(((const struct sockaddr_in6 *)socket)->sin6_port);
    }
    if (address.kind != ADDRESS_UNIX)
        getnameinfo(socket, endpoint->length, address.host, sizeof address.host, NULL, 0,
                    NI_NUMERICHOST);
    compose_text(&address);
    return address;
}

struct endpoint endpoint_of_bytes(const void *bytes, size_t size, uint16_t port)
{
    struct sockaddr_in four = {AF_INET, htons(port)};
    struct sockaddr_in6 six = {AF_INET6, htons(port)};
    bool is_four = size == sizeof four.sin_addr;
    struct endpoint endpoint = {.length = is_four ? sizeof four : sizeof six};
    memcpy(is_four ? (void *)&four.sin_addr : (void *)&six.sin6_addr, bytes, size);
    memcpy(&endpoint.socket, is_four ? (void *)&four : (void *)&six, endpoint.length);
    return endpoint;
}

struct endpoint endpoint_parse(struct slice text, uint16_t port)
{
    char host[INET6_ADDRSTRLEN];
    struct in6_addr binary;
    if (text.length >= sizeof host || memchr(text.data, '\0', text.length) != NULL)
        return (struct endpoint){0};
    *slice_put(host, text) = '\0';
    if (inet_pton(AF_INET, host, &binary) == 1)
        return endpoint_of_bytes(&binary, sizeof(struct in_addr), port);
    return inet_pton(AF_INET6, host, &binary) == 1 ? endpoint_of_bytes(&binary, sizeof binary, port)
                                                   : (struct endpoint){0};
}

bool address_is_local(const struct address *address)
{
    struct in6_addr numeric;
    if (address->kind == ADDRESS_IPV6)
        return inet_pton(AF_INET6, address->host, &numeric) == 1 && IN6_IS_ADDR_LOOPBACK(&numeric);
    if (address->kind == ADDRESS_IPV4)
        return slice_starts_with(slice_of(address->host), SLICE("127."));
    return address->kind == ADDRESS_UNIX || strcasecmp(address->host, "localhost") == 0;
}

bool address_is_host(const char *text)
{
    struct address address;
    struct problem ignored;
    struct in6_addr binary;
    return inet_pton(AF_INET6, text, &binary) == 1 ||
           (text[0] != '.' && address_parse(slice_of(text), 0, &address, &ignored) &&
            strcmp(address.host, text) == 0 && address.kind != ADDRESS_UNIX);
}
