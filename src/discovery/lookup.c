#include "discovery/lookup.h"

#include <stdlib.h>

#include "config/discovery.h"
#include "discovery/nodes.h"
#include "net/dns.h"
#include "net/job.h"

/* The part that blocks. It has its own copies, since its thread may outlive the lookup. */
struct blocking_part {
    struct job job;
    struct lookup *lookup;
    struct config *config; /* One reference. */
    struct discovery_list known;
    struct answer answer;
};

struct lookup {
    struct loop *loop;
    struct dns_question question;
    bool trusts_udp;
    lookup_callback *done;
    void *context;
    struct blocking_part *part; /* One of these two is running, and the other is NULL. */
    struct dns_query *query;
    struct answer answer;
};

static void finish(struct lookup *lookup)
{
    struct lookup ended = *lookup;
    free(lookup);
    if (ended.answer.count > PLACEMENT_MOST_MEMBERS)
        ended.answer.count = problem_set(&ended.answer.problem, "%s has more than %d servers",
                                         ended.question.name.text, PLACEMENT_MOST_MEMBERS);
    ended.done(ended.context, &ended.answer);
}

/* DNS */

/* An answer of libc's that has nothing in common with that of DNS is from another source. */
static bool completes(const struct dns_answer *whole, const struct answer *part)
{
    ARRAY_EACH (record, whole->records, whole->count) {
        ARRAY_EACH (server, part->servers, part->count) {
            if (address_equal(&record->address, &server->address))
                return true;
        }
    }
    return whole->count > 0 && part->count == 0;
}

static void on_dns_answer(void *context, const struct dns_answer *found)
{
    struct lookup *lookup = context;
    struct dns_question *question = &lookup->question;
    struct answer *answer = &lookup->answer;
    if (found->is_unreachable && question->is_for_services && question->uses_tcp &&
        lookup->trusts_udp) {
        question->uses_tcp = false;
        lookup->query = dns_query_start(lookup->loop, question, on_dns_answer, lookup);
        return;
    }
    if (completes(found, answer)) {
        answer->count = 0;
        answer->has_used_tcp = question->uses_tcp;
        ARRAY_EACH (record, found->records, found->count)
            answer_add(answer, record->address, record->endpoint);
    } else if (question->is_for_services || (found->is_unreachable && !lookup->trusts_udp)) {
        answer->count = 0;
        answer->problem = found->problem;
    }
    finish(lookup);
}

/* What blocks */

static void run_part(struct job *job)
{
    struct blocking_part *part = CONTAINER_OF(job, struct blocking_part, job);
    const struct discovery *known = part->known.items;
    if (known->kind == DISCOVER_CLUSTER) {
        nodes_fetch(known, &part->config->pools[known->pool], &part->answer);
        return;
    }
    struct endpoint *endpoints;
    size_t count = address_resolve(&known->name, &endpoints, &part->answer.problem);
    ARRAY_EACH (endpoint, endpoints, count)
        answer_add(&part->answer, address_of_endpoint(endpoint), (struct endpoint){0});
    free(endpoints);
}

static void finish_part(struct job *job)
{
    struct blocking_part *part = CONTAINER_OF(job, struct blocking_part, job);
    struct lookup *lookup = part->lookup;
    lookup->part = NULL;
    lookup->answer = part->answer;
    part->answer.servers = NULL;
    if (part->known.items->kind == DISCOVER_CLUSTER || address_is_local(&lookup->question.name))
        finish(lookup);
    else
        lookup->query = dns_query_start(lookup->loop, &lookup->question, on_dns_answer, lookup);
}

static void release_part(struct job *job)
{
    struct blocking_part *part = CONTAINER_OF(job, struct blocking_part, job);
    config_free(part->config);
    discovery_list_free(&part->known);
    free(part->answer.servers);
    free(part);
}

/* Starting and stopping */

struct lookup *lookup_start(struct loop *loop, const struct discovery *known, struct config *config,
                            lookup_callback *done, void *context)
{
    struct lookup *lookup = memory_zeroed(1, sizeof *lookup);
    *lookup = (struct lookup){loop,
                              {known->name, known->kind == DISCOVER_SRV, true},
                              !known->has_used_tcp,
                              done,
                              context};
    if (known->kind == DISCOVER_SRV) {
        lookup->query = dns_query_start(loop, &lookup->question, on_dns_answer, lookup);
        return lookup;
    }
    lookup->part = memory_zeroed(1, sizeof *lookup->part);
    *lookup->part = (struct blocking_part){
        {run_part, finish_part, release_part},
        lookup,
        config_retain(config),
        discovery_list_copy(&(struct discovery_list){(struct discovery *)known, 1})};
    job_start(&lookup->part->job, loop);
    return lookup;
}

void lookup_cancel(struct lookup *lookup)
{
    if (lookup->part != NULL)
        job_cancel(&lookup->part->job);
    else
        dns_query_cancel(lookup->query);
    free(lookup->answer.servers);
    free(lookup);
}
