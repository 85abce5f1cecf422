#include "admin/fleet_json.h"

#include "admin/status.h"
#include "fleet/votes.h"

static void put_proxy(struct json *json, const struct proxy_answer *proxy)
{
    json_open(json, NULL, '{');
    json_text(json, "host", proxy->host);
    json_count(json, "pid", (uint64_t)MAX(proxy->pid, 0));
    json_text(json, "version", proxy->version);
    json_text_if_any(json, "commit", proxy->commit);
    json_text_if_any(json, "zone", proxy->zone);
    json_figure(json, "uptime", proxy->uptime);
    json_text(json, "health", health_name(proxy->health));
    json_text(json, "verdict", proxy->verdict);
    json_flag(json, "holds_up", proxy->holds_up);
    json_figure(json, "rate", proxy->rate);
    json_figure(json, "hit_rate", proxy->hit_rate);
    json_figure(json, "p99_seconds", proxy->p99);
    json_close(json, '}');
}

static void put_change(struct json *json, const struct fleet_view *view)
{
    const struct fleet *fleet = view->fleet;
    json_text(json, "step", view->step);
    status_put_ring(json, "ring", fleet->rings[RING_CURRENT]);
    status_put_ring(json, "announced", fleet->rings[RING_ANNOUNCED]);
    if (votes_pending(fleet) != 0) {
        json_open(json, "pending", '{');
        json_count(json, "id", votes_pending(fleet));
        json_text(json, "proposed_by", fleet->record.proposal.proxy);
        json_count(json, "holding_up", view->holding_up);
        json_text(json, "hold", view->hold);
        json_close(json, '}');
    } else {
        json_text(json, "pending", NULL);
    }
    if (fleet->rings[RING_FIRST_FORMER].config != NULL) {
        json_open(json, "migration", '{');
        json_figure(json, "fraction_done", view->fraction_done);
        json_figure(json, "seconds_left", view->seconds_left);
        json_text(json, "waits_for", view->waits_for);
        json_close(json, '}');
    } else {
        json_text(json, "migration", NULL);
    }
    json_count(json, "paused_seconds", view->paused_for);
}

static void put_lists(struct json *json, const struct fleet_view *view)
{
    json_open(json, "may_be_missing", '[');
    ARRAY_EACH (gap, view->gaps, view->gap_count)
        json_text(json, NULL, *gap);
    json_close(json, ']');
    json_open(json, "proxies", '[');
    ARRAY_EACH (proxy, view->proxies, view->proxy_count)
        put_proxy(json, proxy);
    json_close(json, ']');
    json_open(json, "servers", '[');
    ARRAY_EACH (server, view->servers, view->server_count) {
        json_open(json, NULL, '{');
        json_text(json, "address", server->contact->server->address.text);
        json_count(json, "unreachable_from", server->unreachable);
        json_close(json, '}');
    }
    json_close(json, ']');
    json_open(json, "hotkeys", '[');
    ARRAY_EACH (key, view->keys, view->key_count) {
        json_open(json, NULL, '{');
        json_text(json, "key", key->key);
        json_figure(json, "rate", key->rate);
        json_count(json, "proxies", key->proxies);
        json_close(json, '}');
    }
    json_close(json, ']');
}

static void put_view(struct json *json, const struct fleet_view *view)
{
    json_text(json, "fleet", fleet_name(view->fleet));
    json_text(json, "pool", view->fleet->vote.pool->name);
    json_text(json, "health", health_name(view->verdict.health));
    json_text(json, "verdict", view->verdict.line);
    put_change(json, view);
    put_lists(json, view);
}

void fleet_json_write(FILE *out, const struct fleet_views *views)
{
    struct json json = {out};
    json_open(&json, NULL, '{');
    if (views->count > 0) {
        put_view(&json, views->items);
    } else {
        json_text(&json, "fleet", NULL);
        json_text(&json, "health", health_name(views->health));
        json_text(&json, "verdict", NO_FLEET_VERDICT);
        put_lists(&json, &(struct fleet_view){0});
    }
    json_count(&json, "time", (uint64_t)time(NULL));
    json_open(&json, "other_fleets", '[');
    for (size_t index = 1; index < views->count; index++) {
        json_open(&json, NULL, '{');
        put_view(&json, &views->items[index]);
        json_close(&json, '}');
    }
    fputs("]}\n", out);
}
