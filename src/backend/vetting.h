/*
 * Finds out whether a holder's item is newer than the marks that it needs (cluster/holders.h). The
 * router and the replicator call it, on the worker's thread. Nothing is remembered: the item and
 * the marks are read in the round trip of the request, which also keeps the marks from being
 * evicted.
 *
 * In a fleet the mark of an outage is its gate, and that of a quarantine is stored by the control
 * thread. Every other mark is added by whoever writes first. A missing mark trusts nothing.
 */
#pragma once

#include "backend/backends.h"
#include "protocol/fleet_items.h"

enum item_age {
    AGE_UNKNOWN, /* The connection has failed. */
    AGE_NO_ITEM,
    AGE_FRESH,
    AGE_OUTDATED,
};

struct vetting_result {
    struct server *server;
    enum item_age age;
    bool lacks_mark; /* An item that was stored now would count as outdated too. */
    uint64_t cas;    /* That of an item that is fresh. */
};

typedef void vetting_callback(void *context, const struct vetting_result *result);

/* Call before a write that is not vetted is sent to that holder. The holders must be pinned. */
void vetting_add_marks(struct backends *backends, const struct holders *holders,
                       const struct holder *holder);

struct vetting;

/*
 * A read that is sent next is mostly answered after the callback, which may run before this
 * returns. `*handle` is set until then. An item in quarantine is deleted if the read would hide it
 * from the scan.
 */
void vetting_for_read(struct backends *backends, const struct holders *holders,
                      const struct holder *holder, struct slice key, vetting_callback *done,
                      void *context, struct vetting **handle);

/* There is no callback after this. It does nothing if `*handle` is NULL. */
void vetting_cancel(struct vetting **handle);

/* This also adds the marks, and deletes an outdated item, which then counts as AGE_NO_ITEM. */
void vetting_for_write(struct backends *backends, const struct holders *holders,
                       const struct holder *holder, struct slice key, vetting_callback *done,
                       void *context);

/* Returns the key of the mark of a server's present outage, which is empty if none is known. */
struct fleet_key vetting_outage_mark(struct server *absent, uint64_t fleet);

/* Returns the CAS value in the reply to a `gets` of a mark, or 0 if that is missing or shut. */
uint64_t vetting_mark_in(const struct reply *reply);

/* Returns the CAS value of the item of a mark, or 0 if that is missing. */
typedef uint64_t mark_lookup(void *context, struct slice key);

/* Whether an item with that CAS value, the server's own, counts on that holder. */
bool vetting_trusts(const struct holders *holders, const struct holder *holder, uint64_t cas,
                    mark_lookup *look_up, void *context);
