#include "admin/fleet_inquiry.h"

#include <stdlib.h>

#include "admin/fleet_json.h"
#include "admin/fleet_report.h"
#include "admin/inquiry.h"
#include "net/http.h"

#define POLL_MS 20

static void reply_to_all(struct fleet_inquiry *inquiry, int status, struct slice body)
{
    ARRAY_EACH (request, inquiry->requests, inquiry->request_count)
        http_reply(*request, status, body);
    inquiry->request_count = 0;
}

static void publish(struct admin *admin)
{
    struct reports *reports = &admin->cluster->reports[REPORT_OF_FLEET];
    struct fleet_views views = fleet_views_take(admin->fleets);
    for (enum report_form form = 0; form < REPORT_FORMS; form++) {
        char *body;
        size_t length;
        FILE *out = memory_check(open_memstream(&body, &length));
        (form == REPORT_JSON ? fleet_json_write : fleet_report_write)(out, &views);
        fclose(out);
        inquiry_store(reports, form, views.health, views.is_settled, (struct slice){body, length});
        if (form == REPORT_JSON)
            reply_to_all(&admin->fleet_inquiry, HTTP_OK, (struct slice){body, length});
        free(body);
    }
    fleet_views_free(&views);
    reports->begun_at = clock_nanoseconds();
    reports->is_wanted = false;
}

static void on_poll(struct timer *timer)
{
    struct admin *admin = CONTAINER_OF(timer, struct admin, fleet_inquiry.poll);
    if (!fleet_views_are_ready(admin->fleets) &&
        clock_milliseconds() < admin->fleet_inquiry.deadline) {
        timer_start(timer, POLL_MS);
        return;
    }
    admin->fleet_inquiry.deadline = 0;
    publish(admin);
}

static void begin(struct admin *admin)
{
    struct fleet_inquiry *inquiry = &admin->fleet_inquiry;
    if (inquiry->is_closed || inquiry->deadline != 0)
        return;
    inquiry->deadline = clock_milliseconds() + ROLL_CALL_LONGEST_MS;
    fleet_views_ask(admin->fleets);
    timer_start(&inquiry->poll, POLL_MS);
}

static void receive_wish(void *payload)
{
    begin(*(struct admin **)payload);
}

static void on_wanted(void *admin)
{
    loop_post(((struct admin *)admin)->recovery->loop, receive_wish, &admin, sizeof admin);
}

void fleet_inquiry_answer(struct admin *admin, struct evhttp_request *request)
{
    struct fleet_inquiry *inquiry = &admin->fleet_inquiry;
    if (inquiry->request_count == MOST_WAITING_REQUESTS) {
        http_reply(request, HTTP_SERVUNAVAIL, SLICE("{\"error\":\"too many are asking\"}\n"));
        return;
    }
    inquiry->requests[inquiry->request_count++] = request;
    begin(admin);
}

void fleet_inquiry_open(struct admin *admin)
{
    timer_init(&admin->fleet_inquiry.poll, admin->recovery->loop, on_poll);
    admin->cluster->reports[REPORT_OF_FLEET].want = on_wanted;
    admin->cluster->reports[REPORT_OF_FLEET].context = admin;
    admin->fleets->write_answer = proxy_answer_write;
    admin->fleets->answer_context = admin;
}

void fleet_inquiry_close(struct admin *admin)
{
    timer_stop(&admin->fleet_inquiry.poll);
    admin->fleet_inquiry.is_closed = true;
    admin->fleets->write_answer = NULL;
    reply_to_all(&admin->fleet_inquiry, HTTP_SERVUNAVAIL,
                 SLICE("{\"error\":\"the proxy is stopping\"}\n"));
}
