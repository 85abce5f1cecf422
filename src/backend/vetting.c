#include "backend/vetting.h"

#include "backend/own_commands.h"
#include "protocol/cas.h"

/* These marks come first, and then one for each server that was passed over. */
enum {
    MARK_OF_REPLICA,
    MARK_OF_STAND_IN,
    MARK_OF_QUARANTINE,
    MARK_OF_FIRST_OUTAGE,
    MOST_MARKS = MARK_OF_FIRST_OUTAGE + UNKNOWN_HOLDER + 1,
};

/* It is a block, which ends with the last of the marks. */
struct vetting {
    struct backends *backends;
    struct holder holder;
    vetting_callback *done;
    void *context;
    struct vetting **handle;
    unsigned outstanding;
    bool deletes;
    bool is_lost;
    bool has_item;
    uint64_t fleet;
    uint64_t cas;
    struct slice key;
    char key_bytes[KEY_MAX_LENGTH];
    size_t count;
    struct mark {
        struct vetting *vetting;
        uint64_t cas; /* It is 0 if the mark is missing. */
        /* While a gate is being read, one reference to the server whose outage it is of. */
        struct server *absent;
    } marks[];
};

/* The rule */

struct fleet_key vetting_outage_mark(struct server *absent, uint64_t fleet)
{
    if (fleet == 0)
        return fleet_key("mark", absent->shared_id);
    uint64_t outage = outages_facts(&absent->outages, fleet).newest;
    return outage != 0 ? fleet_key("gate", outage) : (struct fleet_key){""};
}

static uint64_t passed_by(const struct holder *holder)
{
    return holder->is_stand_in_anywhere ? holder->passed : 0;
}

static size_t count_marks(const struct holder *holder)
{
    return MARK_OF_FIRST_OUTAGE + (size_t)__builtin_popcountll(passed_by(holder));
}

/* Returns NULL if that server is unknown. */
static const struct holder *passed_holder(const struct holders *holders,
                                          const struct holder *holder, size_t mark)
{
    uint64_t passed = passed_by(holder);
    for (; mark > MARK_OF_FIRST_OUTAGE; mark--)
        passed &= passed - 1;
    int index = __builtin_ctzll(passed);
    return index != UNKNOWN_HOLDER ? &holders->list[index] : NULL;
}

static struct server *absent_of(const struct holders *holders, const struct holder *holder,
                                size_t mark)
{
    const struct holder *passed = passed_holder(holders, holder, mark);
    return passed != NULL ? passed->server : NULL;
}

/* The key is empty if the holder needs no such mark, or can have none. */
static struct fleet_key key_of(const struct holders *holders, const struct holder *holder,
                               size_t mark)
{
    uint64_t ids[] = {holder->replica_mark, passed_by(holder) != 0 ? holder->stand_in_mark : 0,
                      holder->quarantine_mark};
    if (mark < MARK_OF_FIRST_OUTAGE)
        return ids[mark] != 0 ? fleet_key("mark", ids[mark]) : (struct fleet_key){""};
    struct server *absent = absent_of(holders, holder, mark);
    return absent != NULL ? vetting_outage_mark(absent, holders->pool->fleet_id)
                          : (struct fleet_key){""};
}

/* A value that is too high to be the server's count was set with flag E, and tells no age. */
static bool is_newer(uint64_t cas, const struct mark *mark)
{
    return mark->cas != 0 && cas > mark->cas && cas < CAS_COUNT_LIMIT;
}

/* A copy keeps its CAS value as it moves to a new ring, so there such a value is trusted. */
static bool is_trusted(const struct holder *holder, uint64_t cas, const struct mark *marks)
{
    size_t newer_marks = 0;
    ARRAY_EACH (mark, marks + MARK_OF_FIRST_OUTAGE, count_marks(holder) - MARK_OF_FIRST_OUTAGE)
        newer_marks += !is_newer(cas, mark);
    bool as_replica =
        holder->is_replica_anywhere && (holder->replica_mark == 0 || cas >= CAS_COUNT_LIMIT ||
                                        is_newer(cas, &marks[MARK_OF_REPLICA]));
    bool as_stand_in = holder->is_stand_in_anywhere && newer_marks <= holder->spare_marks &&
                       (holder->stand_in_mark == 0 || is_newer(cas, &marks[MARK_OF_STAND_IN]));
    return (as_replica || as_stand_in) &&
           (holder->quarantine_mark == 0 || is_newer(cas, &marks[MARK_OF_QUARANTINE]));
}

bool vetting_trusts(const struct holders *holders, const struct holder *holder, uint64_t cas,
                    mark_lookup *look_up, void *context)
{
    struct mark marks[MOST_MARKS] = {0};
    for (size_t mark = 0; mark < count_marks(holder); mark++)
        marks[mark].cas = look_up(context, slice_of(key_of(holders, holder, mark).text));
    return is_trusted(holder, cas, marks);
}

/* Asking the server */

static struct blocks *blocks_of(const struct backends *backends)
{
    return &backends->thread->loop.blocks;
}

static size_t size_for(size_t count)
{
    return sizeof(struct vetting) + count * sizeof(struct mark);
}

static void send_for(struct vetting *vetting, struct message *message, message_callback *done,
                     void *context)
{
    /* A connection lets other commands overtake a plain read. */
    message->traits &= ~TRAIT_PURE;
    vetting->outstanding++;
    backends_send(vetting->backends, vetting->holder.server, message, done, context);
}

static void count_reply(struct vetting *vetting, enum outcome outcome);

/* If the CAS value has changed, somebody who has vetted the item has written it since. */
static void on_deleted(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct vetting *vetting = message->context;
    if (reply != NULL && reply_is(reply, REPLY_ERRORS) && message->verb != VERB_DELETE &&
        !message->has_binary_key)
        send_for(vetting, own_delete(blocks_of(vetting->backends), vetting->key), on_deleted,
                 vetting);
    count_reply(vetting, outcome);
}

/* A walk of the LRU lists passes over an item that has just been read, as this one has. */
static bool may_escape_scan(const struct vetting *vetting)
{
    const struct mark *mark = &vetting->marks[MARK_OF_QUARANTINE];
    return vetting->holder.quarantine_mark != 0 && mark->cas != 0 && vetting->cas != 0 &&
           !is_newer(vetting->cas, mark) && !server_has(vetting->holder.server, FEATURE_HASH_DUMP);
}

static void count_reply(struct vetting *vetting, enum outcome outcome)
{
    struct blocks *blocks = blocks_of(vetting->backends);
    const struct holder *holder = &vetting->holder;
    vetting->is_lost |= outcome != OUTCOME_ANSWERED;
    if (--vetting->outstanding > 0)
        return;
    struct vetting_result result = {
        holder->server,
        vetting->is_lost                                   ? AGE_UNKNOWN
        : !vetting->has_item                               ? AGE_NO_ITEM
        : is_trusted(holder, vetting->cas, vetting->marks) ? AGE_FRESH
                                                           : AGE_OUTDATED,
        !is_trusted(holder, CAS_COUNT_LIMIT - 1, vetting->marks), vetting->cas};
    if (result.age == AGE_OUTDATED && vetting->deletes) {
        vetting->has_item = false;
        send_for(vetting, own_delete_if(blocks, vetting->key, vetting->cas, holder->server),
                 on_deleted, vetting);
        return;
    }
    if (result.age == AGE_OUTDATED && may_escape_scan(vetting))
        backends_send(vetting->backends, holder->server,
                      own_delete_if(blocks, vetting->key, vetting->cas, holder->server), NULL,
                      NULL);
    if (vetting->handle != NULL)
        *vetting->handle = NULL;
    if (vetting->done != NULL)
        vetting->done(vetting->context, &result);
    blocks_give(blocks, vetting, size_for(vetting->count));
}

/* An error may hide an item, which then counts as outdated. */
static void on_item(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct vetting *vetting = message->context;
    vetting->has_item = reply != NULL && reply->kind != REPLY_META_MISS;
    vetting->cas = own_found_item(reply) ? cas_in_reply(reply) : 0;
    count_reply(vetting, outcome);
}

uint64_t vetting_mark_in(const struct reply *reply)
{
    if (reply == NULL || reply->kind != REPLY_VALUE)
        return 0;
    struct slice value = reply_value(reply);
    bool holds = value.length == 0 || journal_gate_is_open(value, journal_gate_token(value));
    return holds ? cas_in_reply(reply) : 0;
}

/*
 * The question may have waited for the record, which then showed that outage closed. Its gate is
 * still open if the sweep could not reach it.
 */
static bool is_gate_outdated(const struct mark *mark, struct slice key)
{
    return !slice_equal(key,
                        slice_of(vetting_outage_mark(mark->absent, mark->vetting->fleet).text));
}

static void on_mark(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct mark *mark = message->context;
    mark->cas = vetting_mark_in(reply);
    if (mark->absent != NULL) {
        mark->cas = is_gate_outdated(mark, message->key) ? 0 : mark->cas;
        server_release(mark->absent);
    }
    count_reply(mark->vetting, outcome);
}

/* The item is read first, so that a mark is found if it was added just before the item. */
static void vet(struct backends *backends, const struct holders *holders,
                const struct holder *holder, struct slice key, struct vetting model)
{
    struct blocks *blocks = blocks_of(backends);
    struct vetting *vetting = blocks_take(blocks, size_for(count_marks(holder)));
    *vetting = model;
    if (model.handle != NULL)
        *model.handle = vetting;
    vetting->backends = backends;
    vetting->holder = *holder;
    vetting->fleet = holders->pool->fleet_id;
    vetting->outstanding = 1;
    vetting->key = slice_between(vetting->key_bytes, slice_put(vetting->key_bytes, key));
    vetting->count = count_marks(holder);
    send_for(vetting, own_inspect(blocks, key, holder->server), on_item, vetting);
    for (size_t index = 0; index < vetting->count; index++) {
        struct fleet_key name = key_of(holders, holder, index);
        vetting->marks[index] = (struct mark){vetting};
        if (name.text[0] == '\0')
            continue;
        if (index >= MARK_OF_FIRST_OUTAGE && vetting->fleet != 0)
            vetting->marks[index].absent = server_retain(absent_of(holders, holder, index));
        send_for(vetting, own_classic(blocks, VERB_GETS, slice_of(name.text), 0, 0), on_mark,
                 &vetting->marks[index]);
    }
    count_reply(vetting, OUTCOME_ANSWERED);
}

static void note_marks_used(const struct holders *holders, const struct holder *holder)
{
    for (size_t mark = MARK_OF_FIRST_OUTAGE;
         holders->pool->fleet == NULL && mark < count_marks(holder); mark++) {
        struct server *absent = absent_of(holders, holder, mark);
        if (absent != NULL)
            hints_note_mark(&absent->hints, holder->server->id);
    }
}

/* A hand-back may have ended since this was sent, and has then forgotten the marks that it knew. */
static void on_hand_back_mark_added(struct message *message, enum outcome outcome,
                                    const struct reply *reply)
{
    struct server *returned = message->context;
    hints_note_mark(&returned->hints, message->server->id);
    server_release(returned);
}

static void on_outage_mark_added(struct message *message, enum outcome outcome,
                                 const struct reply *reply)
{
    struct server *absent = message->context;
    hints_note_mark(&absent->hints, message->server->id);
    absent->pins--;
    server_release(absent);
}

/*
 * A mark that came after its server's repair would stay, and pass old items in the next outage.
 * That of a server which is live belongs to a hand-back, whose steady writes must not keep it
 * pinned.
 */
void vetting_add_marks(struct backends *backends, const struct holders *holders,
                       const struct holder *holder)
{
    size_t count = holders->pool->fleet != NULL ? MARK_OF_QUARANTINE : count_marks(holder);
    for (size_t mark = 0; mark < count; mark++) {
        struct fleet_key name = key_of(holders, holder, mark);
        if (name.text[0] == '\0')
            continue;
        const struct holder *passed =
            mark >= MARK_OF_FIRST_OUTAGE ? passed_holder(holders, holder, mark) : NULL;
        struct message *add =
            own_classic(blocks_of(backends), VERB_ADD, slice_of(name.text), MARK_SECONDS, 0);
        if (passed == NULL) {
            backends_send(backends, holder->server, add, NULL, NULL);
            continue;
        }
        passed->server->pins += !passed->is_live;
        backends_send(backends, holder->server, add,
                      passed->is_live ? on_hand_back_mark_added : on_outage_mark_added,
                      server_retain(passed->server));
    }
}

void vetting_for_read(struct backends *backends, const struct holders *holders,
                      const struct holder *holder, struct slice key, vetting_callback *done,
                      void *context, struct vetting **handle)
{
    note_marks_used(holders, holder);
    vet(backends, holders, holder, key,
        (struct vetting){.done = done, .context = context, .handle = handle});
}

void vetting_cancel(struct vetting **handle)
{
    if (*handle != NULL) {
        (*handle)->done = NULL;
        (*handle)->handle = NULL;
    }
    *handle = NULL;
}

void vetting_for_write(struct backends *backends, const struct holders *holders,
                       const struct holder *holder, struct slice key, vetting_callback *done,
                       void *context)
{
    vetting_add_marks(backends, holders, holder);
    vet(backends, holders, holder, key,
        (struct vetting){.done = done, .context = context, .deletes = true});
}
