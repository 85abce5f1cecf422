#include "recovery/survey.h"

#include <stdlib.h>

#include "backend/backends.h"
#include "backend/own_commands.h"

static void follow_up(void *payload)
{
    struct survey *survey = payload;
    if (survey->recovery->backends != NULL)
        survey->follow_up(survey);
    server_release(survey->server);
}

static void on_reply(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct survey *survey = message->context;
    bool has_news = (outcome == OUTCOME_ANSWERED || outcome == OUTCOME_PARTIAL) &&
                    survey->inspect != NULL && survey->inspect(survey, reply);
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
    struct survey *survey;
};

static void ask(void *payload)
{
    const struct order *order = payload;
    struct survey *survey = order->survey;
    struct message *message = own_classic(&order->backends->thread->loop.blocks, survey->verb,
                                          slice_of(survey->key), 0, 0);
    message->is_survey = true;
    backends_refresh(order->backends);
    backends_send(order->backends, survey->server, message, on_reply, survey);
}

void survey_start(const struct survey *survey)
{
    struct order order = {survey->recovery->backends};
    if (order.backends == NULL)
        return;
    order.survey = memcpy(memory_zeroed(1, sizeof *survey), survey, sizeof *survey);
    server_retain(survey->server);
    loop_post(&order.backends->thread->loop, ask, &order, sizeof order);
}
