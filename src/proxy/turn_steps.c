#include "proxy/turn_steps.h"

#include "proxy/boarding.h"
#include "proxy/router.h"

void turn_send(struct turn *turn, struct server *server, step_handler *ended, void *subject,
               struct message *message)
{
    turn->outstanding++;
    holders_get(&turn->claim.holders, server)->unanswered++;
    step_send(turn->claim.worker, server, (struct step_sender){ended, turn, subject}, message);
}

void turn_send_write(struct turn *turn, const struct holder *holder, step_handler *ended,
                     void *subject, struct message *message)
{
    if (holder->role == ROLE_STAND_IN && (message->traits & TRAIT_WRITES))
        message->lifetime_cap = (uint32_t)(turn->claim.holders.pool->failover_ttl / SECOND_MS);
    turn_send(turn, holder->server, ended, subject, message);
}

void turn_send_delete(struct turn *turn, const struct holder *holder)
{
    turn_send(turn, holder->server, turn_end_step, NULL,
              step_deleting(turn->claim.worker, turn->claim.key));
}

static void note_loss(struct turn *turn, struct holder *holder)
{
    struct worker *worker = turn->claim.worker;
    if (turn->has_writers)
        router_hint_if_out(worker, holder->server, turn->claim.key);
    if (holder == turn->claim.holders.primary || holder == turn->home)
        turn->lost_primary = true;
    /* A server that a reload has just dropped needs nothing but that hint. */
    else if (worker_find_upstream(worker, holder->server) != NULL)
        turn->lost_another = holder->has_refused = true;
}

void turn_end_step(const struct step *step, const struct reply *reply)
{
    struct turn *turn = step->sender.context;
    struct holder *holder = holders_get(&turn->claim.holders, step->server);
    holder->unanswered--;
    if (step->is_lost)
        note_loss(turn, holder);
    if (--turn->outstanding == 0)
        loop_defer(&turn->claim.worker->loop, &turn->task);
    else if (!list_is_empty(&turn->riders) && boarding_may_tell_early(turn))
        boarding_tell_all(turn);
}

/* A server that is out of memory may keep the old item. */
void turn_end_replication(const struct step *step, const struct reply *reply)
{
    struct turn *turn = step->sender.context;
    struct holder *holder = holders_get(&turn->claim.holders, step->server);
    if (reply != NULL && reply_is(reply, REPLY_ERRORS) && turn->has_writers) {
        holder->has_refused = true;
        turn_send_delete(turn, holder);
    }
    turn_end_step(step, reply);
}
