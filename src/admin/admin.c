#include "admin/admin.h"

#include <event2/http.h>
#include <stdlib.h>

#include "admin/fleet_inquiry.h"
#include "admin/inquiry.h"
#include "admin/status.h"
#include "base/log.h"
#include "net/http.h"

extern const char status_page[];
__asm__(".pushsection .rodata\n"
        ".global status_page\n"
        ".hidden status_page\n"
        "status_page: .incbin \"src/admin/status.html\"\n"
        ".byte 0\n"
        ".popsection");

static int write_page(FILE *out, const struct admin *admin)
{
    fputs(status_page, out);
    return HTTP_OK;
}

static int write_health(FILE *out, const struct admin *admin)
{
    fputs("ok\n", out);
    return HTTP_OK;
}

static int write_readiness(FILE *out, const struct admin *admin)
{
    bool is_ready = cluster_is_ready(admin->cluster);
    fputs(is_ready                      ? "ready\n"
          : admin->cluster->is_stopping ? "stopping\n"
                                        : "no servers discovered yet\n",
          out);
    return is_ready ? HTTP_OK : HTTP_SERVUNAVAIL;
}

static int write_not_found(FILE *out, const struct admin *admin)
{
    fputs("not found; try /, /status, /fleet, /metrics, /healthz or /readyz\n", out);
    return HTTP_NOTFOUND;
}

#define TEXT "text/plain; charset=utf-8"

static const struct page {
    const char *path;
    const char *type;
    int (*write)(FILE *out, const struct admin *admin);
    void (*answer_later)(struct admin *admin, struct evhttp_request *request); /* Or else this. */
} pages[] = {
    {"/", "text/html; charset=utf-8", write_page},
    {"/healthz", TEXT, write_health},
    {"/readyz", TEXT, write_readiness},
    {"/status", "application/json", status_write},
    {"/fleet", "application/json", NULL, fleet_inquiry_answer},
    {"/metrics", "text/plain; version=0.0.4; charset=utf-8", prometheus_write},
    {NULL, TEXT, write_not_found},
};

static void add_headers(struct evhttp_request *request, const struct page *page)
{
    struct evkeyvalq *headers = evhttp_request_get_output_headers(request);
    evhttp_add_header(headers, "Content-Type", page->type);
    evhttp_add_header(headers, "Cache-Control", "no-store");
    evhttp_add_header(headers, "X-Content-Type-Options", "nosniff");
    evhttp_add_header(headers, "Content-Security-Policy",
                      "default-src 'none'; connect-src 'self'; img-src data:; script-src "
                      "'unsafe-inline'; style-src 'unsafe-inline'");
}

static void on_request(struct evhttp_request *request, void *context)
{
    struct admin *admin = context;
    const char *path = evhttp_uri_get_path(evhttp_request_get_evhttp_uri(request));
    const struct page *page = pages;
    while (page->path != NULL && (path == NULL || strcmp(path, page->path) != 0))
        page++;
    add_headers(request, page);
    if (page->write == NULL) {
        page->answer_later(admin, request);
        return;
    }
    char *body;
    size_t length;
    FILE *out = memory_check(open_memstream(&body, &length));
    int status = page->write(out, admin);
    fclose(out);
    http_reply(request, status, (struct slice){body, length});
    free(body);
}

bool admin_open(struct admin *admin, struct problem *problem)
{
    const struct address_list *addresses = &cluster_config(admin->cluster)->proxy.admin_listen;
    admin->http = http_create(admin->recovery->loop, on_request, admin);
    history_start(&admin->history, admin->cluster, admin->recovery->loop);
    inquiry_open(admin);
    fleet_inquiry_open(admin);
    ARRAY_EACH (address, addresses->items, addresses->count) {
        if (!http_listen(admin->http, address, problem))
            return false;
        log_detail("status and metrics on %s", address->text);
    }
    return true;
}

void admin_close(struct admin *admin)
{
    if (admin->http == NULL)
        return;
    fleet_inquiry_close(admin);
    http_free(admin->http);
    timer_stop(&admin->history.timer);
    inquiry_close(admin);
}
