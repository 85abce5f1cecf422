#include "replication/read_through.h"

static bool choose(struct read_through *read, const struct holders *holders,
                   const struct message *message, const struct holder *holder)
{
    /* It is the primary that says whether a command is known. */
    if (!holder->is_live || holder->is_suspect ||
        (holder != holders->primary && server_is_known(holder->server) &&
         !server_has(holder->server, message->needs)))
        return false;
    read->asked = holder;
    read->has_asked_leftover |= holder->role == ROLE_LEFTOVER;
    return true;
}

static bool choose_next(struct read_through *read, const struct holders *holders,
                        const struct message *message)
{
    while (read->next < holders->count) {
        const struct holder *holder = &holders->list[read->next++];
        if (holder != read->chosen && choose(read, holders, message, holder))
            return true;
    }
    return false;
}

bool read_through_begin(struct read_through *read, const struct holders *holders,
                        const struct message *message)
{
    read->asked = read->chosen =
        warming_choose(read->warming, read->replicator->thread, holders, message, &read->reach);
    if (read->chosen != NULL && read->chosen->is_suspect)
        read->chosen = NULL;
    return read->chosen != NULL || choose_next(read, holders, message);
}

static void note_hit(const struct read_through *read, const struct holders *holders,
                     struct slice key)
{
    if (read->chosen != NULL && read->chosen != read->asked)
        warming_note_gap(read->warming, read->replicator, holders->scope, key, read->asked);
    else
        warming_note_hit(read->warming, read->replicator, holders, key, read->asked, read->reach);
}

/* Only a plain get can do with another holder's reply: other reads show or change the primary's. */
static enum read_verdict judge_hit_past_primary(const struct read_through *read,
                                                const struct holders *holders,
                                                const struct message *message)
{
    struct replicator *replicator = read->replicator;
    if (!holders_have_live_replica(holders))
        return READ_DELIVER;
    /* After an early reply, a replica may not have seen a delete yet. */
    if (message->verb != VERB_GET || pool_replies_early(holders->pool))
        return READ_UNDER_LOCK;
    /* Proxies on the next step of a ring change would only move the item forward again. */
    if (read->has_asked_leftover && replicator->thread->topology->others.announced.config != NULL)
        return READ_DELIVER;
    /* A repair could not learn the item's lifetime there, and would leave it where it is. */
    if (!server_has(read->asked->server, FEATURE_META))
        return READ_DELIVER;
    if (!replicator_has_room(replicator))
        return READ_UNDER_LOCK;
    replicator_repair(replicator, message->scope, message->key);
    return READ_DELIVER;
}

enum read_verdict read_through_judge(struct read_through *read, const struct holders *holders,
                                     bool are_current, const struct message *message,
                                     const struct reply *reply)
{
    bool is_miss = reply == NULL || reply->kind == REPLY_META_MISS;
    bool is_primary = read->asked == holders->primary;
    /* Another holder that does not know the command has no say in the reply. */
    if (!is_miss && reply_is(reply, REPLY_ERRORS))
        return reply->kind == REPLY_ERROR && !is_primary ? READ_UNDER_LOCK : READ_DELIVER;
    if (!is_miss && (is_primary || read->asked == read->chosen)) {
        if (are_current)
            note_hit(read, holders, message->key);
        return READ_DELIVER;
    }
    if (!are_current)
        return READ_ROUTE_AGAIN;
    if (!is_miss)
        return judge_hit_past_primary(read, holders, message);
    if (choose_next(read, holders, message))
        return READ_ASK_NEXT;
    /* The item may be on its way to the primary. So may a set that has deleted the leftover. */
    return read->has_asked_leftover && holders_have_live_replica(holders) ? READ_UNDER_LOCK
                                                                          : READ_DELIVER;
}
