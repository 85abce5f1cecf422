#include "client/outcomes.h"

#define MISSES \
    (REPLY_BIT(REPLY_NOT_FOUND) | REPLY_BIT(REPLY_META_NOT_FOUND) | REPLY_BIT(REPLY_META_MISS))
#define CONFLICTS (REPLY_BIT(REPLY_EXISTS) | REPLY_BIT(REPLY_META_EXISTS))

static bool counts_down(const struct message *message)
{
    struct slice mode = meta_find_flag(message_command(message).arguments, 'M');
    return slice_equal(mode, SLICE("MD")) || slice_equal(mode, SLICE("M-"));
}

/* Returns the counter of its hits, which that of its misses follows; or COUNTER_COUNT. */
static enum counter hits_of(const struct message *message)
{
    switch (message->verb) {
    case VERB_TOUCH:
    case VERB_GAT:
    case VERB_GATS:
    case VERB_META_GET:
        return COUNTER_TOUCH_HITS;
    case VERB_DELETE:
    case VERB_META_DELETE:
        return COUNTER_DELETE_HITS;
    case VERB_INCR:
        return COUNTER_INCR_HITS;
    case VERB_DECR:
        return COUNTER_DECR_HITS;
    case VERB_META_ARITHMETIC:
        return counts_down(message) ? COUNTER_DECR_HITS : COUNTER_INCR_HITS;
    case VERB_CAS:
        return COUNTER_CAS_HITS;
    case VERB_META_SET:
        return !(message->traits & TRAIT_OVERWRITES) &&
                       meta_find_flag(message_command(message).arguments, 'C').length > 0
                   ? COUNTER_CAS_HITS
                   : COUNTER_COUNT;
    default:
        return COUNTER_COUNT;
    }
}

void outcomes_count(struct counters *counters, const struct message *message,
                    const struct reply *reply)
{
    enum counter hits = hits_of(message);
    if (hits == COUNTER_COUNT || (reply != NULL && reply_is(reply, REPLY_ERRORS)))
        return;
    bool is_miss = reply != NULL ? reply_is(reply, MISSES) : message_is_retrieval(message);
    counters_add(counters, COUNTER_TOUCHES, hits == COUNTER_TOUCH_HITS);
    if (reply != NULL && reply_is(reply, CONFLICTS))
        counters_add(counters, COUNTER_CAS_CONFLICTS, hits == COUNTER_CAS_HITS);
    else
        counters_increment(counters, hits + is_miss);
}
