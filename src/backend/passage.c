#include "backend/passage.h"

static enum passage passage_past(struct server *absent, uint64_t fleet)
{
    switch (outages_facts(&absent->outages, fleet).others) {
    case OTHERS_HAVE_LEFT:
        return PASSAGE_ALLOWED;
    case OTHERS_REACH:
        return PASSAGE_REFUSED;
    case OTHERS_SILENT:
        return absent->outages.has_closed ? PASSAGE_ALLOWED : PASSAGE_UNDECIDED;
    default:
        return PASSAGE_UNDECIDED;
    }
}

/* Without replicas, a former owner may have the only item. */
static bool decides(const struct holders *holders, const struct holder *holder)
{
    return holder < holders->primary ||
           (holders->pool->replicas == 1 && holder->former_replica_count > 0);
}

enum passage passage_of(struct journal *journal, const struct holders *holders)
{
    enum passage passage = PASSAGE_ALLOWED;
    if (!journal_is_needed(holders))
        return passage;
    HOLDERS_EACH (holder, holders) {
        if (holder->is_live || !decides(holders, holder))
            continue;
        enum passage past = passage_past(holder->server, holders->pool->fleet_id);
        passage = MAX(passage, past);
    }
    if (passage != PASSAGE_ALLOWED)
        journal_is_ready(journal, holders);
    return passage;
}
