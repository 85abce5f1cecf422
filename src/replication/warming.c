#include "replication/warming.h"

#include "backend/own_commands.h"

#define REMEMBERED_KEYS 65536
/* A key is attended to at most once in a second, or in this many hits if that is sooner. */
#define HITS_IN_A_PERIOD 1024
/* At least this many hits pay for each read that goes to another zone. */
#define HITS_FOR_A_FAR_READ 64

struct warmed_key {
    uint16_t tag;
    uint8_t turn;
    uint8_t period; /* The one in which it was last attended to. It wraps. */
};

static uint8_t period_now(const struct warming *warming)
{
    return (uint8_t)(warming->hits / HITS_IN_A_PERIOD + clock_coarse_milliseconds() / SECOND_MS);
}

/* A key starts at a random turn, since many proxies may each read it only once. */
static struct warmed_key *remember(struct warming *warming, struct thread_context *thread,
                                   struct slice key)
{
    if (warming->keys == NULL)
        warming->keys = memory_zeroed(REMEMBERED_KEYS, sizeof *warming->keys);
    uint64_t hash = cluster_hash(thread->cluster, key);
    struct warmed_key *slot = &warming->keys[hash % REMEMBERED_KEYS];
    uint16_t tag = (uint16_t)(hash >> 48) | 1;
    if (slot->tag != tag)
        *slot = (struct warmed_key){tag, (uint8_t)hot_keys_random(&thread->hot_keys),
                                    (uint8_t)(period_now(warming) - 1)};
    return slot;
}

void warming_expect(const struct warming *warming, uint64_t hash)
{
    if (warming->keys != NULL)
        __builtin_prefetch(&warming->keys[hash % REMEMBERED_KEYS], 1);
}

static bool is_due(struct warming *warming, struct thread_context *thread, struct slice key)
{
    struct warmed_key *slot = remember(warming, thread, key);
    uint8_t last = slot->period;
    slot->period = period_now(warming);
    return slot->period != last;
}

static bool is_live_replica(const struct holder *holder)
{
    return holder->role == ROLE_REPLICA && holder->is_live;
}

const struct holder *warming_choose(struct warming *warming, struct thread_context *thread,
                                    const struct holders *holders, const struct message *message,
                                    enum read_reach *reach)
{
    const struct holder *choices[MOST_REPLICAS];
    size_t count = 0;
    /* It is the primary that says whether a command is known. */
    if (!holders_have_live_replica(holders) ||
        !server_has(holders->primary->server, message->needs))
        *reach = REACH_PRIMARY;
    while (*reach != REACH_PRIMARY && count == 0) {
        HOLDERS_EACH (holder, holders) {
            if (is_live_replica(holder) && server_has(holder->server, message->needs) &&
                (*reach == REACH_ALL || holder->is_in_own_zone))
                choices[count++] = holder;
        }
        *reach = count > 0 ? *reach : REACH_ALL;
    }
    if (count == 0)
        return NULL;
    const struct holder *choice =
        choices[count > 1 ? remember(warming, thread, message->key)->turn++ % count : 0];
    return choice != holders->primary ? choice : NULL;
}

/* Without meta commands a server does not show the lifetime that a copy needs. */
static bool can_be_copied_from(const struct holder *source)
{
    return server_has(source->server, FEATURE_META);
}

static void warm(struct replicator *replicator, pool_scope scope, struct slice key,
                 const struct holder *source, struct server *replica)
{
    struct message *use = own_use(&replicator->thread->loop.blocks, key, replica);
    counters_increment(replicator->thread->counters, COUNTER_REPLICAS_WARMED);
    replicator_check(replicator, scope, replica, use, can_be_copied_from(source));
}

void warming_note_hit(struct warming *warming, struct replicator *replicator,
                      const struct holders *holders, struct slice key, const struct holder *source,
                      enum read_reach reach)
{
    struct thread_context *thread = replicator->thread;
    warming->hits++;
    if (reach == REACH_OWN_ZONE && warming->far_debt > 0) {
        warming->far_debt--;
        return;
    }
    if (reach == REACH_ALL || holders->pool->replicas == 1 || !replicator_has_room(replicator) ||
        !is_due(warming, thread, key))
        return;
    HOLDERS_EACH (holder, holders) {
        if (holder == source || !is_live_replica(holder) ||
            (reach == REACH_OWN_ZONE && holder->is_in_own_zone))
            continue;
        warm(replicator, holders->scope, key, source, holder->server);
        /* The random part keeps a client that cycles through its keys from skipping some always. */
        if (reach == REACH_OWN_ZONE)
            warming->far_debt += HITS_FOR_A_FAR_READ + hot_keys_random(&thread->hot_keys) % 16;
    }
}

/* Some items cannot be copied, and must not cost a lock at every read. */
void warming_note_gap(struct warming *warming, struct replicator *replicator, pool_scope scope,
                      struct slice key, const struct holder *source)
{
    warming->hits++;
    if (can_be_copied_from(source) && replicator_has_room(replicator) &&
        is_due(warming, replicator->thread, key))
        replicator_repair(replicator, scope, key);
}
