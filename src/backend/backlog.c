#include "backend/backlog.h"

#include "backend/own_commands.h"
#include "protocol/fill_mark.h"

#define LAPSE_SECONDS 5

static struct message *sign(struct blocks *blocks, const struct topology_server *entry,
                            struct slice word)
{
    return own_store(blocks, VERB_APPEND,
                     slice_of(fill_mark_key(pool_mark_owner(entry->refill_pool)).text), 0, 0, word);
}

struct message *backlog_renew(struct blocks *blocks, const struct topology_server *entry)
{
    return own_classic(blocks, VERB_SET,
                       slice_of(fill_backlog_key(pool_mark_owner(entry->refill_pool)).text),
                       LAPSE_SECONDS, 0);
}

struct message *backlog_end(struct blocks *blocks, const struct topology_server *entry)
{
    return sign(blocks, entry, SLICE(BACKLOG_ENDS));
}

/* To a proxy that starts later, a pool with no mark at all would look new, and so complete. */
struct message *backlog_unmark(struct blocks *blocks, const struct topology_server *entry)
{
    char text[FILL_MARK_LIMIT];
    return own_store(blocks, VERB_SET,
                     slice_of(fill_mark_key(pool_mark_owner(entry->refill_pool)).text), 0, 0,
                     fill_mark_put(text, &(struct fill_mark){0}));
}

static size_t announce(struct blocks *blocks, const struct topology_server *entry,
                       struct message *out[2])
{
    if (atomic_exchange(&entry->server->fill.is_announced, true))
        return 0;
    out[0] = backlog_renew(blocks, entry);
    out[1] = sign(blocks, entry, SLICE(BACKLOG_BEGINS));
    return 2;
}

size_t backlog_note_deletion(struct blocks *blocks, const struct topology *topology,
                             struct server *server, struct slice key, struct message *out[2])
{
    pool_scope scope;
    if (!topology->has_refill || server->fill.must_unmark ||
        slice_starts_with(key, SLICE(OWN_KEY_PREFIX)))
        return 0;
    size_t pools = holders_count_scopes(topology, server, key, &scope);
    /* A backlog has only keys, which do not say which of several pools they were written to. */
    if (pools > 1)
        server->fill.must_unmark = true;
    else if (pools == 1)
        fill_add_to_backlog(&server->fill, key);
    return pools > 0 ? announce(blocks, topology_entry_of(topology, server), out) : 0;
}
