/*
 * This is libevent's HTTP server, made read-only and given the limits that it lacks: few
 * connections, one request on each, and a deadline that trickling does not extend. admin/ owns it
 * and runs it on the control thread.
 */
#pragma once

#include <event2/http.h>

#include "net/address.h"
#include "net/loop.h"

#define HTTP_MOST_CONNECTIONS 16

/* A handler gets GET and HEAD requests only, and must answer with http_reply(), at the latest
 * before http_free(). */
typedef void http_handler(struct evhttp_request *request, void *context);

struct http *http_create(struct loop *loop, http_handler *handle, void *context);
bool http_listen(struct http *http, const struct address *address, struct problem *problem);
void http_free(struct http *http);

void http_reply(struct evhttp_request *request, int status, struct slice body);
