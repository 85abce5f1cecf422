#include "admin/fleet_view.h"

#include <stdlib.h>

#include "base/quantity.h"
#include "fleet/steps.h"
#include "fleet/votes.h"
#include "steering/pause.h"

/* Adding up */

static void take_unreachable(void *context, uint64_t server)
{
    struct fleet_view *view = context;
    ARRAY_EACH (tally, view->servers, view->server_count) {
        if (tally->contact->server->shared_id == server &&
            tally->last_counted <= view->proxy_count) {
            tally->unreachable++;
            tally->last_counted = view->proxy_count + 1;
        }
    }
}

static void take_hot_key(void *context, const char *key, double rate)
{
    struct fleet_view *view = context;
    if (view->key_count >= (view->proxy_count + 1) * HOT_KEYS_KEPT)
        return;
    view->keys = memory_grow(view->keys, view->key_count, sizeof *view->keys);
    view->keys[view->key_count++] = (struct fleet_key_rate){memory_string(slice_of(key)), rate, 1};
}

static int compare_names(const void *left, const void *right)
{
    return strcmp(((const struct fleet_key_rate *)left)->key,
                  ((const struct fleet_key_rate *)right)->key);
}

static int compare_rates(const void *left, const void *right)
{
    const struct fleet_key_rate *ours = left, *theirs = right;
    return ours->rate != theirs->rate ? (ours->rate < theirs->rate ? 1 : -1)
                                      : compare_names(left, right);
}

static void rank_keys(struct fleet_view *view)
{
    size_t kept = 0;
    if (view->key_count == 0)
        return;
    qsort(view->keys, view->key_count, sizeof *view->keys, compare_names);
    ARRAY_EACH (key, view->keys, view->key_count) {
        if (kept == 0 || compare_names(&view->keys[kept - 1], key) != 0) {
            view->keys[kept++] = *key;
            continue;
        }
        view->keys[kept - 1].rate += key->rate;
        view->keys[kept - 1].proxies++;
        free(key->key);
    }
    qsort(view->keys, kept, sizeof *view->keys, compare_rates);
    view->key_count = MIN(kept, HOT_KEYS_SHOWN);
    while (kept > view->key_count)
        free(view->keys[--kept].key);
}

static int trouble_of(const struct proxy_answer *proxy)
{
    return proxy->health == HEALTH_FAILING ? 3 : proxy->holds_up ? 2 : (int)proxy->health;
}

static int compare_proxies(const void *left, const void *right)
{
    const struct proxy_answer *ours = left, *theirs = right;
    int order = trouble_of(theirs) - trouble_of(ours);
    order = order != 0 ? order : strverscmp(ours->host, theirs->host);
    return order != 0 ? order : (ours->pid > theirs->pid) - (ours->pid < theirs->pid);
}

static int compare_servers(const void *left, const void *right)
{
    const struct server_tally *ours = left, *theirs = right;
    return ours->unreachable != theirs->unreachable
               ? (ours->unreachable < theirs->unreachable ? 1 : -1)
               : strverscmp(ours->contact->server->address.text,
                            theirs->contact->server->address.text);
}

static void read_answers(struct fleet_view *view, const struct roll_call *call)
{
    struct answer_lists lists = {take_unreachable, take_hot_key, view};
    view->servers = memory_zeroed(view->fleet->contact_count + 1, sizeof *view->servers);
    CONTACTS_EACH (contact, view->fleet) {
        if (contact->membership <= MEMBER_OF_OTHER_RING)
            view->servers[view->server_count++].contact = contact;
    }
    view->proxies = memory_zeroed(call->answer_count + 1, sizeof *view->proxies);
    for (; view->proxy_count < call->answer_count; view->proxy_count++)
        view->proxies[view->proxy_count] =
            proxy_answer_read(call->answers[view->proxy_count].text, &lists);
    qsort(view->proxies, view->proxy_count, sizeof *view->proxies, compare_proxies);
    qsort(view->servers, view->server_count, sizeof *view->servers, compare_servers);
    rank_keys(view);
}

/* The proxy that is moving the keys knows best, and is the one that is furthest. */
static void follow_change(struct fleet_view *view)
{
    ARRAY_EACH (proxy, view->proxies, view->proxy_count) {
        view->troubled += trouble_of(proxy) > 0;
        view->holding_up += proxy->holds_up;
        view->hold = proxy->hold[0] != '\0' ? proxy->hold : view->hold;
        if (view->fleet->rings[RING_FIRST_FORMER].config == NULL)
            continue;
        view->waits_for = proxy->waits_for[0] != '\0' ? proxy->waits_for : view->waits_for;
        if (proxy->fraction_done > view->fraction_done) {
            view->fraction_done = proxy->fraction_done;
            view->seconds_left = proxy->seconds_left;
        }
    }
}

static void list_gaps(struct fleet_view *view, struct roll_gaps gaps)
{
    const struct fleet *fleet = view->fleet;
    const char *reasons[MOST_GAPS] = {
        gaps.has_older_release ? "some run an earlier release, which does not answer" : NULL,
        gaps.is_unfinished ? "the roll call did not end in time" : NULL,
        gaps.has_lost_answers ? "some answers could not be read, as on a full server" : NULL,
        gaps.lacks_first_servers ? "the servers on which most answer are out of reach or full"
                                 : NULL,
        votes_pending(fleet) != 0 && fleet->votes.objector[0] != '\0' && view->holding_up == 0
            ? "the one that holds the change up has not answered"
            : NULL,
    };
    ARRAY_EACH (reason, reasons, MOST_GAPS) {
        if (*reason != NULL)
            view->gaps[view->gap_count++] = *reason;
    }
}

/* The verdict */

static void judge_proxies(struct fleet_view *view)
{
    struct assessment *verdict = &view->verdict;
    size_t counts[HEALTH_FAILING + 1] = {0}, all = view->proxy_count, lost = 0;
    ARRAY_EACH (proxy, view->proxies, all)
        counts[proxy->health]++;
    ARRAY_EACH (server, view->servers, all > 0 ? view->server_count : 0)
        lost += server->unreachable == all;
    if (!view->fleet->has_served || view->fleet->is_blind)
        verdict_note(verdict, HEALTH_FAILING, "the fleet's record cannot be read or followed");
    else if (all == 0)
        verdict_note(verdict, HEALTH_DEGRADED, "no proxy has answered");
    if (lost > 0)
        verdict_note(verdict, HEALTH_DEGRADED, "no proxy reaches %zu of the %zu servers", lost,
                     view->server_count);
    for (enum health health = HEALTH_FAILING; health > HEALTH_HEALTHY; health--) {
        if (counts[health] > 0)
            verdict_note(verdict, counts[health] == all ? health : HEALTH_DEGRADED,
                         "%zu of %zu proxies %s %s", counts[health], all,
                         counts[health] == 1 ? "is" : "are", health_name(health));
    }
    verdict->is_settled &= verdict->health == HEALTH_HEALTHY;
}

static void judge(struct fleet_view *view)
{
    struct assessment *verdict = &view->verdict;
    const struct fleet *fleet = view->fleet;
    char all_well[48];
    verdict->is_settled = true;
    if (view->hold != NULL)
        verdict_note(verdict, HEALTH_DEGRADED, "%s", view->hold);
    judge_proxies(view);
    if (view->holding_up > 0)
        verdict_note(verdict, HEALTH_HEALTHY, "a change is held up by %zu of %zu proxies",
                     view->holding_up, view->proxy_count);
    else if (votes_pending(fleet) != 0 && view->hold == NULL)
        verdict_note(verdict, HEALTH_HEALTHY, "a change is asked for");
    if (fleet->rings[RING_ANNOUNCED].config != NULL)
        verdict_note(verdict, HEALTH_HEALTHY, "a change of servers is announced");
    if (view->paused_for > 0)
        verdict_note(verdict, HEALTH_HEALTHY, "background moves are paused for %s more",
                     quantity_span((double)view->paused_for).text);
    else if (fleet->rings[RING_FIRST_FORMER].config != NULL)
        verdict_note(verdict, HEALTH_HEALTHY, "a migration is under way");
    if (view->gap_count > 0)
        verdict_note(verdict, HEALTH_HEALTHY, "proxies may be missing");
    snprintf(all_well, sizeof all_well,
             view->proxy_count == 1 ? "its proxy is healthy" : "all %zu proxies are healthy",
             view->proxy_count);
    verdict_sum_up(verdict, all_well);
}

/* Interface */

void fleet_views_ask(struct fleets *fleets)
{
    LIST_EACH (node, &fleets->list)
        roll_call_begin(&fleet_at(node)->steering->roll_call);
}

bool fleet_views_are_ready(const struct fleets *fleets)
{
    LIST_EACH (node, &fleets->list) {
        if (fleet_at(node)->steering->roll_call.stage != ROLL_IDLE)
            return false;
    }
    return true;
}

struct fleet_views fleet_views_take(struct fleets *fleets)
{
    bool has_any = !list_is_empty(&fleets->list);
    struct fleet_views views = {.health = has_any ? HEALTH_HEALTHY : HEALTH_DEGRADED,
                                .is_settled = has_any};
    LIST_EACH (node, &fleets->list) {
        struct fleet *fleet = fleet_at(node);
        struct roll_call *call = &fleet->steering->roll_call;
        views.items = memory_resize(views.items, views.count + 1, sizeof *views.items);
        struct fleet_view *view = &views.items[views.count++];
        *view = (struct fleet_view){
            fleet, .step = steps_are_finishing(fleet) ? "finishing" : steps_name(fleet),
            .paused_for = pause_seconds_left(fleet), .fraction_done = -1, .seconds_left = -1};
        read_answers(view, call);
        follow_change(view);
        list_gaps(view, roll_call_gaps(call));
        judge(view);
        roll_call_end(call);
        views.health = MAX(views.health, view->verdict.health);
        views.is_settled &= view->verdict.is_settled;
    }
    return views;
}

void fleet_views_free(struct fleet_views *views)
{
    ARRAY_EACH (view, views->items, views->count) {
        ARRAY_EACH (key, view->keys, view->key_count)
            free(key->key);
        free(view->keys);
        free(view->servers);
        free(view->proxies);
    }
    free(views->items);
}
