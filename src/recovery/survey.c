#include "recovery/survey.h"

#include <stdlib.h>

#include "backend/backends.h"
#include "backend/own_commands.h"

static void follow_up(void *payload)
{
    struct survey *survey = payload;
    if (survey->recovery->surveys.backends != NULL)
        survey->follow_up(survey);
    server_release(survey->server);
}

static void on_reply(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct survey *survey = message->context;
    bool has_news = (outcome == OUTCOME_ANSWERED || outcome == OUTCOME_PARTIAL) &&
                    survey->inspect(survey, reply);
    if (outcome == OUTCOME_LOST)
        survey->follow_up = survey->on_lost;
    if ((has_news || outcome == OUTCOME_LOST) && survey->follow_up != NULL) {
        server_retain(survey->server);
        loop_post(survey->recovery->loop, follow_up, survey, sizeof *survey);
    }
    if (outcome != OUTCOME_PARTIAL) {
        server_release(survey->server);
        free(survey);
    }
}

struct order {
    struct backends *backends;
    struct survey *first;
};

static void ask(void *payload)
{
    const struct order *order = payload;
    backends_refresh(order->backends);
    for (struct survey *survey = order->first, *next; survey != NULL; survey = next) {
        next = survey->next;
        struct message *message = own_classic(&order->backends->thread->loop.blocks, survey->verb,
                                              slice_of(survey->key), 0, 0);
        message->is_survey = true;
        backends_send(order->backends, survey->server, message, on_reply, survey);
    }
}

/* All the surveys of one pass wake the worker once. */
static void hand_over(struct task *task)
{
    struct surveys *surveys = CONTAINER_OF(task, struct surveys, hand_over);
    struct order order = {surveys->backends, surveys->first};
    surveys->first = NULL;
    if (order.first != NULL)
        loop_post(&order.backends->thread->loop, ask, &order, sizeof order);
}

void survey_start(const struct survey *survey)
{
    struct surveys *surveys = &survey->recovery->surveys;
    if (surveys->backends == NULL)
        return;
    struct survey *copy = memcpy(memory_zeroed(1, sizeof *survey), survey, sizeof *survey);
    server_retain(survey->server);
    *(surveys->first != NULL ? &surveys->last->next : &surveys->first) = copy;
    surveys->last = copy;
    loop_defer(survey->recovery->loop, &surveys->hand_over);
}

void surveys_open(struct surveys *surveys, struct backends *backends)
{
    *surveys = (struct surveys){backends, {.run = hand_over}};
}

void surveys_close(struct surveys *surveys)
{
    task_cancel(&surveys->hand_over);
    hand_over(&surveys->hand_over);
    surveys->backends = NULL;
}
