#include "proxy/boarding.h"

#define MOST_RIDERS 256
#define MOST_MOVES_WITH_EARLY_REPLIES 4096

static void forget_reply(struct turn *turn, struct reply *reply)
{
    if (reply->length > 0)
        blocks_give(&turn->claim.worker->loop.blocks, (char *)reply->line.data, reply->length);
    *reply = (struct reply){0};
}

static void tell(struct turn *turn, struct rider *rider, enum outcome outcome)
{
    struct reply reply = rider->reply;
    list_remove(&rider->node);
    rider->done(rider, outcome, reply.length > 0 ? &reply : NULL);
    forget_reply(turn, &reply);
}

/* Counts the replicas that are live and have nothing left to answer. */
static bool has_quorum(const struct turn *turn)
{
    size_t count = 0;
    HOLDERS_EACH (holder, &turn->claim.holders)
        count += holder->is_live && holder->role != ROLE_LEFTOVER && holder->unanswered == 0 &&
                 !holder->has_refused;
    return count >= turn->claim.holders.pool->write_quorum;
}

void boarding_tell_all(struct turn *turn)
{
    bool has_enough = has_quorum(turn);
    if (turn->has_writers)
        holders_leave_hints(&turn->claim.holders, turn->claim.key);
    LIST_EACH (node, &turn->riders) {
        struct rider *rider = rider_at(node);
        bool has_failed = rider->reply.length > 0 && reply_is(&rider->reply, REPLY_ERRORS);
        bool is_short = (rider_traits(rider) & TRAIT_WRITES) && !has_enough && !has_failed;
        tell(turn, rider,
             turn->claim.holders.primary == NULL ? OUTCOME_NO_SERVER
             : is_short                          ? OUTCOME_NO_QUORUM
                                                 : OUTCOME_DONE);
    }
}

/* The slower replicas' writes pile up behind early replies, so there is a limit to those. */
bool boarding_may_tell_early(const struct turn *turn)
{
    const struct holders *holders = &turn->claim.holders;
    const struct worker *worker = turn->claim.worker;
    return holders->pool->write_quorum != QUORUM_ALL && turn->is_committed && turn->has_writers &&
           !turn->lost_primary && turn->home == holders->primary &&
           claim_is_exclusive(&turn->claim) && holders->primary->unanswered == 0 &&
           !holders->is_elsewhere && has_quorum(turn) &&
           worker->moves.count < MOST_MOVES_WITH_EARLY_REPLIES &&
           worker_spare_memory(worker) > worker->settings->max_buffer_memory / 2;
}

static enum outcome reason_to_refuse(const struct turn *turn, const struct rider *rider)
{
    const struct holder *primary = turn->claim.holders.primary;
    uint8_t traits = rider_traits(rider);
    if ((traits & TRAIT_WRITES) && !has_quorum(turn))
        return OUTCOME_NO_QUORUM;
    bool needs_replica =
        !(traits & TRAIT_WRITES) && (primary == NULL || primary->role != ROLE_REPLICA);
    return needs_replica || (primary != NULL && primary->is_suspect && !(traits & TRAIT_OVERWRITES))
               ? OUTCOME_NO_SERVER
               : OUTCOME_DONE;
}

void boarding_take_riders(struct turn *turn)
{
    turn->is_parallel = true;
    for (size_t count = 0; count < MOST_RIDERS && !list_is_empty(turn->waiting); count++) {
        struct rider *rider = rider_at(turn->waiting->next);
        enum outcome refusal = reason_to_refuse(turn, rider);
        if (refusal != OUTCOME_DONE) {
            tell(turn, rider, refusal);
            continue;
        }
        if (list_is_empty(&turn->riders))
            turn->ignores_old_item = rider_ignores_old_item(rider);
        list_remove(&rider->node);
        list_append(&turn->riders, &rider->node);
        turn->listed = rider->listed != NULL ? *rider->listed : turn->listed;
        turn->needs |= rider->message != NULL ? rider->message->needs : 0;
        turn->has_writers |= (rider_traits(rider) & TRAIT_WRITES) != 0;
        turn->is_parallel &= (rider_traits(rider) & TRAIT_OVERWRITES) != 0;
    }
}

void boarding_keep_reply(struct turn *turn, struct rider *rider, const struct reply *reply)
{
    char *copy = blocks_take(&turn->claim.worker->loop.blocks, reply->length);
    slice_put(copy, reply_bytes(reply));
    rider->reply =
        (struct reply){reply->kind, {copy, reply->line.length}, {copy, 0}, reply->length};
}

void boarding_forget_replies(struct turn *turn)
{
    LIST_EACH (node, &turn->riders)
        forget_reply(turn, &rider_at(node)->reply);
}
