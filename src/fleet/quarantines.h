/*
 * Sees a server's quarantine (cluster/quarantine.h) through, from the sweep that has found hints
 * lost to the scan that ends it. The record has only its id. What it covers is in an item on that
 * server, and if that is missing it covers every key. The state hangs on the contact, and it runs
 * on the control thread.
 *
 *     NONE --> UNREAD --> WAITING, for the notice --> MARKED <--> SCANNING --> NONE
 *
 * Until a second after the seal, a write can pass a gate that the sweep could not reach, and a
 * proxy that has not left the server can give an old item a new CAS value, as `append` does. If
 * either may happen, the mark is stored only after that second, and until it is, the keys miss.
 */
#pragma once

#include "fleet/fleet.h"

enum loss {
    LOSS_NONE,
    LOSS_OF_ITEM, /* Only with this kind are all the gates shut. */
    LOSS_OF_REACH,
    LOSS_OF_RING,
    LOSS_OF_RECORD,
    LOSS_OF_FLUSH, /* The server must be emptied, and can be neither listed nor flushed. */
    LOSS_COUNT,
};

/* Call when a round has read the record, before debts_follow(). */
void quarantines_follow(struct fleet *fleet, bool is_confirmed);

/* Whether the workers know of the quarantine that the record names, if it names one. */
bool quarantines_are_in_force(const struct contact *contact);

/* Raises the fate of the server with that shared id, if the quarantine's ring has it. */
void quarantines_note_fate(struct quarantine *quarantine, uint64_t server, enum stand_in_fate fate);

/*
 * Takes over `found`, widens it by the present one, and sends the item that describes it. Returns
 * its id, for a NOTE_REPLAYED.
 */
uint64_t quarantines_propose(struct contact *contact, struct quarantine *found, enum loss loss,
                             message_callback *done, void *context);

/* Whether no write that the present quarantine is for can still be under way. */
bool quarantines_are_noticed(const struct contact *contact);

struct quarantine_report {
    double share;
    const char *cause;
    const char *waits_for;
};

/* Returns false if the server has no quarantine. */
bool quarantines_report(const struct contact *contact, struct quarantine_report *report);

/* Call once the contact's connection is closed. */
void quarantines_free(struct contact *contact);
