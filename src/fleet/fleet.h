/*
 * This proxy's part in one fleet, which is one pool's. docs/internals.md describes the protocol.
 * fleet/fleets.h owns it, and all of this folder runs on the control thread.
 *
 * rounds.h reads and restores the copies of the record (copy.h, rivals.h), waits for as long as
 * silences.h allows, and then calls on these:
 *
 *     addresses.h   which process each host name stands for
 *     quarantines.h keys that lost hints could have named
 *     debts.h       what the record says that servers are owed, and who may serve meanwhile
 *     opening.h     new outages
 *     directory.h   their journals, which upkeep.h keeps from eviction
 *     schedule.h    when to sweep them (sweep.h), in which replay.h deletes the hinted keys
 *     steps.h       the rings
 *     votes.h       whether they should change
 */
#pragma once

#include "config/ring.h"
#include "protocol/fleet_items.h"
#include "record/record.h"
#include "recovery/recovery.h"

/* What a proxy has read of the record is good for this long. */
#define LEASE_MS 900
_Static_assert(LEASE_MS < FLEET_NOTICE_MS, "every lease must end before a change counts as known");

/* A round begins this often, and reads this many copies of the record. */
#define FLEET_PERIOD_MS 270
#define FLEET_ANCHORS 4
/* A change that is no step of the rings goes to this many servers at once. */
#define FLEET_WITNESSES 8
/* A server that has failed or is slow is asked again after this long. */
#define FLEET_RETRY_MS SECOND_MS

/* What fleet_patience() gives where round trips take no time. */
#define FLEET_SHORTEST_PATIENCE_MS 150

/* In this time a running proxy restores a copy of the record that one of its anchors has lost. */
#define FLEET_RESTORING_MS 300

/* A proxy looks at one more server's copy of the record this often. */
#define ROTATION_MS (4 * SECOND_MS)

enum membership {
    MEMBER_OF_CURRENT_RING,
    MEMBER_OF_OTHER_RING,
    MEMBER_OF_VOTE, /* Only this proxy's own list has it, or its `fleet_contact`. */
    MEMBER_OF_NOTHING,
};

/* What is known of one server's copy of the record. See fleet/copy.h. */
struct copy_state {
    bool is_busy;
    bool is_wanted_again;
    bool is_refused; /* The server has no room for it. */
    unsigned attempts;
    uint64_t cas;
    uint64_t holds;    /* The revision of the record that the copy equals, or 0. */
    uint64_t storing;  /* The revision that is being stored. */
    uint64_t asked_in; /* The round in which the running read was sent. */
    uint64_t read_in;  /* The same for the last one that was answered. */
    uint64_t answered_at;
    uint64_t first_answered_at;
    uint64_t sent_at;    /* When the running message was sent. */
    bool is_connecting;  /* That had to wait for a new connection. */
    uint64_t round_trip; /* One more than the milliseconds of the last, or 0. */
};

/* How up to date a server is. See fleet/debts.h. */
struct debt_state {
    uint64_t clean_as_of; /* It has had every write that was acknowledged before this time. */
    struct debt pending;  /* Once these are paid, it is clean as of `pending_at`. */
    uint64_t pending_at;
    uint64_t owed_since;
    uint64_t sealed; /* The latest serial that is sealed, which this proxy has known since then. */
    uint64_t sealed_at;
    uint64_t
        flush_owed; /* The same for the count of flushes that are owed, once it is confirmed. */
    uint64_t flush_owed_at;
    bool wants_flush;

    /* These are for `others` in cluster/outages.h. */
    uint64_t ejections;   /* The server's, in the last round. */
    uint64_t disputed_at; /* When the others began to show that they may reach it. */
    uint64_t disputed_serial;
    uint64_t wary_until; /* Until then, a new failure may well be this proxy's alone again. */
};

/* Whether a server's name leads this proxy to the right process. See fleet/addresses.h. */
struct address_state {
    struct server_address recorded;
    uint64_t seen_at;
    bool is_news; /* This proxy has seen the move happen, so its earlier lookups are outdated. */
    uint64_t confirmed_at;  /* When the record was first confirmed with that address, or 0. */
    uint64_t flush_owed;    /* The count that was owed when the server was seen to have moved. */
    struct endpoint proven; /* The tag was found there, or else its length is 0. */
    uint64_t proven_ejections;
    struct endpoint asked;
    uint64_t asked_serial;
    bool is_busy;
    uint64_t retry_at;
    uint64_t tagged_at; /* It is 0 if the tag may be missing. */
};

/* One server, as the fleet deals with it. */
struct contact {
    struct fleet *fleet;
    struct monitor *monitor; /* It is watched for as long as the contact exists. */
    struct server *server;
    struct connection connection;
    struct endpoint endpoint; /* The server's, when addresses_follow_monitor() last noted it. */
    enum membership membership;
    uint64_t rank;   /* Every proxy prefers the same servers as anchors. */
    bool is_vouched; /* This proxy's list has had it, or it has been seen to hold the record. */
    bool was_listed; /* This proxy's list has had it. */
    bool is_outside; /* Only `fleet_contact` names it. */
    bool is_slow;    /* It has failed or kept a round waiting, and has not answered since. */
    bool has_failed; /* It is slow because its connection has failed. */
    bool is_anchor;
    bool lacks_directory; /* It may have restarted, or has lacked the record or the directory. */
    bool was_member;      /* Before the latest change of rings or vote, it was in some ring. */
    uint64_t joined_in; /* It joined the rings in this round, and its copy is still unread; or 0. */
    bool is_asked;      /* The running stage of a round has sent it something. */
    bool is_asked_again; /* The running round has done so a second time, on a new connection. */
    uint64_t created_at;
    uint64_t retry_at;
    uint64_t used_at;
    struct copy_state copy;
    struct debt_state debt;
    struct address_state address;
    struct outage_view view;

    uint64_t bytes_read; /* Those of its connection, at `progress_at`. */
    uint64_t progress_at;
    bool is_challenge_stored;
    uint64_t challenged_at; /* See fleet/rivals.h. It is 0 unless its copy is a rival's. */
    uint64_t overruled;     /* The origin of the last rival that was found here, at that time. */
    uint64_t overruled_at;

    /* Each of these belongs to the module of its name, and is NULL until that needs it. */
    struct directory *directory;
    struct quarantine_state *quarantine;
    struct sweep *sweep;

    uint64_t wanted_since; /* An outage has been waiting to be opened since then, or it is 0. */
    uint64_t ejections_seen;
    uint64_t doubts_seen;      /* See debts_doubt_stand_ins(). */
    unsigned odd_records_seen; /* Those of its monitor that have been followed up. */
    bool was_missed;           /* It did not answer while the fleet was founded. */

    uint64_t next_sweep;
    uint64_t swept; /* The serial that was replayed when `blocked_since` was last looked at. */
    uint64_t blocked_since; /* A journal of its outage has been out of reach since then, or 0. */
    size_t blocking_places; /* The servers that were out of reach at the last attempt. */
    uint64_t claim_seen_at; /* Another proxy has had the claim to sweep it since then, or 0. */
};

struct round_state {
    bool is_running;
    uint64_t number;
    uint64_t began;
    uint64_t next_at;
    uint64_t sync; /* The workers' `syncs_wanted` when it began. */
    bool publishes;
    bool asks_all;
    bool has_lost_copy;    /* An anchor's copy of the record has vanished since it was last read. */
    bool is_interrupted;   /* The proxy has been paused or isolated, so the round begins again. */
    bool is_catching_up;   /* It has started or been interrupted, and has not served since. */
    bool was_isolated;     /* When it last looked, every server was slow. */
    uint64_t rejoined_at;  /* When an isolation last ended. */
    size_t members_heard;  /* The servers of the rings whose copies it has read. */
    uint64_t forgot_at;    /* When it last gave the slow servers another chance. */
    uint64_t round_trip;   /* The median of the servers', in milliseconds. */
    uint64_t wanted_after; /* The next should begin this long after it began. */
    uint64_t watched_at;   /* When it last looked for servers that are silent. */
    uint64_t witnessed;    /* The revision that this proxy has sent to only some servers, or 0. */
    uint64_t witnessed_at;
    uint64_t restored_by; /* The only copy that it reads was lost, and may lack news until then. */
    uint64_t rotated_at;
    size_t rotation;
    struct timer next;
    struct timer deadline;
    struct task advance;
};

/* The state of fleet/votes.h. */
struct votes {
    uint64_t serial; /* That of the proposal which the rest is about. */
    uint64_t side;   /* This proxy's vote at that time. */
    uint64_t cast_at;
    struct tally {
        bool is_answered;
        bool is_found;
        unsigned absences; /* The times in a row that the item was not found. */
        char proxy[PROXY_NAME_SIZE];
    } other_side, drainers;
    char objector[PROXY_NAME_SIZE]; /* It is empty unless some proxy holds the proposal up. */
    uint64_t logged_at;
    uint64_t aged_list; /* The id of a list that undecided proxies have had for `list_age`. */
    uint64_t list_age;
};

struct fleet {
    struct list node;
    struct recovery *recovery;
    struct migration *migration;
    /*
     * The owner's. The first publishes a topology with `rings`; the second looks at
     * `valid_until`.
     */
    void (*rings_changed)(struct fleet *fleet);
    void (*validity_changed)(struct fleet *fleet);
    void *owner;
    const char *proxy_name;
    bool is_visitor; /* This is `mcring fleet`, which founds nothing, has no vote, moves no key. */
    bool only_looks; /* That visitor opens no outage, repairs nothing and takes no step either. */
    bool forces;     /* It has said what will move, and now puts its ring in force. */

    /* These two are the owner's. */
    uint64_t step_version;   /* That of the topology with the last step. */
    uint64_t followed_until; /* From then on, workers may have missed a step. */

    /* steering/ owns the first, and sets the others from `steer`, which runs after each round. */
    struct steering *steering;
    void (*steer)(struct fleet *fleet);
    uint64_t cleared_ring; /* The id of a ring that may be announced once the votes are won. */
    bool is_paused;        /* No key moves in the background. */

    struct ring vote;          /* The pool as this proxy's configuration has it. */
    struct contact **contacts; /* In order of membership, and then of rank. */
    size_t contact_count;
    struct list sweeps;

    struct record record;
    struct slice text;
    uint64_t revision; /* It rises with each change of `record`. */
    bool must_publish; /* The next round is to give the record to more servers than the anchors. */
    bool is_missing;   /* No server has a record, and this proxy founds none. */
    bool has_new_origin;
    bool has_ring_news;       /* The next round is to give it to every server. */
    bool is_opening;          /* An outage waits for directories to be checked. */
    uint64_t later_format_at; /* When a copy of a later format was last read, or 0. */

    struct ring rings[RING_COUNT]; /* Those in force here, indexed like the record's. */
    uint64_t followed;             /* The generation that they are of. */
    uint64_t confirmed_at;         /* When that was confirmed, or 0. */
    bool is_settled;               /* Every proxy follows it by now, or has stopped. */
    uint64_t settled_stamp;        /* The record's clock when this proxy found that. */
    bool is_drained;               /* This proxy's mover has ended. */
    bool is_finishing;             /* The topology has its former rings closed. */
    uint64_t drained_at;
    struct numbers undrained; /* It has given these up. */
    struct numbers unreached; /* Those of them that it could not reach. */
    struct problem obstacle;  /* Why the record cannot be followed. Usually it is empty. */
    uint64_t obstacle_revision;

    uint64_t progress; /* That of the migration (fleet/steps.c), which it has had since then. */
    uint64_t progress_since;
    uint64_t upkeep_at; /* When this proxy last offered to do the upkeep. */
    uint64_t upkeep_stores;
    uint64_t live_rival;  /* The origin of a record that has been seen to have proxies, or 0. */
    uint64_t rival_until; /* Until then, another fleet of this name counts as running there. */
    struct address rival_server;
    uint64_t sought_since; /* When this proxy first found no record, or 0. */

    bool has_served;
    bool is_blind; /* No copy can be read or followed, so every server is kept out of service. */

    bool is_stored; /* At the end of the last round, some anchor held the record. */
    uint64_t read_at;
    uint64_t valid_until;
    uint64_t sync_done;
    struct timer enforcement;
    struct round_state round;
    struct votes votes;
};

#define CONTACTS_EACH(item, fleet)                                                       \
    for (size_t item##_index = 0; item##_index < (fleet)->contact_count; item##_index++) \
        for (struct contact *item = (fleet)->contacts[item##_index]; item != NULL; item = NULL)

static inline const char *fleet_name(const struct fleet *fleet)
{
    return fleet->vote.pool->fleet;
}

static inline struct blocks *fleet_blocks(const struct fleet *fleet)
{
    return &fleet->recovery->loop->blocks;
}

static inline struct debt contact_debt(const struct contact *contact)
{
    return record_debt(&contact->fleet->record, contact->server->shared_id);
}

/* Whether the running round has read its copy of the record. */
static inline bool contact_has_answered(const struct contact *contact)
{
    return contact->is_asked && contact->copy.read_in == contact->fleet->round.number;
}

static inline bool fleet_is_lease_due(const struct fleet *fleet)
{
    return fleet->has_served && clock_milliseconds() - fleet->read_at >= LEASE_MS * 2 / 3;
}

/* Whether the record and journals may be stored on it. */
static inline bool contact_is_member(const struct contact *contact)
{
    return contact->is_vouched && contact->membership <= MEMBER_OF_OTHER_RING;
}

/* The same, also while the rings of a record that was just found are not in force here yet. */
static inline bool contact_keeps_record(const struct contact *contact)
{
    return contact_is_member(contact) &&
           record_has_server(&contact->fleet->record, contact->server->shared_id);
}

/* Returns the number that names an item of this fleet, such as one of an outage. It is not 0. */
uint64_t fleet_item_id(const struct fleet *fleet, uint64_t first, uint64_t second);

/* The same for the record of another origin. */
uint64_t fleet_item_id_of(const struct fleet *fleet, uint64_t origin, uint64_t first,
                          uint64_t second);

/* Returns the number that names the claim of the sweep which is to pay that debt. */
uint64_t fleet_sweep_id(const struct fleet *fleet, struct debt debt);

/* Returns a number that no other call, on any proxy, is likely to return. */
uint64_t fleet_random(const struct fleet *fleet);

/* A server that has been silent for this many milliseconds is not waited for. */
uint64_t fleet_patience(const struct fleet *fleet);

/* Returns the milliseconds that the round trips of a sweep take. */
uint64_t fleet_sweep_time(const struct fleet *fleet);

/* Call after the record may have changed. If it was this proxy's doing, it is published. */
void fleet_note_change(struct fleet *fleet, bool is_own);

/* Has the next round begin no later than that long after the last began. */
void fleet_wake(struct fleet *fleet, uint64_t milliseconds);

/* Returns NULL if the fleet does not use that server. */
struct contact *fleet_contact(const struct fleet *fleet, uint64_t shared_id);

/* Takes over one of the proxy's own messages. It never finishes before this returns. */
void contact_send(struct contact *contact, struct message *message, message_callback *done,
                  void *context);

/* Sends a classic command on `key`. A value that it stores is empty. */
void contact_ask(struct contact *contact, enum verb verb, struct slice key, int32_t exptime,
                 message_callback *done, void *context);

/* The callback of a contact's connection. */
connection_callback contact_on_failure;
