/*
 * Each server has a *directory* item, which lists the journals that it holds. So a journal is made
 * only where a write needs one, and a sweep can tell one that was never made from one that is lost.
 * This module changes it, with `gets` and `cas`, and makes the gates and journals that workers ask
 * for. Its state hangs on the contact, and it runs on the control thread.
 *
 *     IDLE --> READING --> WRITING, if it lacks something --> IDLE, or READING again
 *
 * A directory covers the outages that were opened after its stamp (record/record.h). It gets that
 * from a record that was read after it was created, so one that replaces a lost one never covers an
 * outage whose journals were in the lost one. If that record says that no proxy uses the server,
 * the stamp is that of its desertion.
 */
#pragma once

#include "base/numbers.h"
#include "fleet/fleet.h"
#include "protocol/fleet_items.h"

/* Its numbers are these, and then those of each listing. */
enum {
    DIRECTORY_NONCE,
    DIRECTORY_STAMP,       /* It is 0 at first. */
    DIRECTORY_LAST_OUTAGE, /* The stamp at the end of its own server's latest outage. */
    DIRECTORY_HEADER,
};

enum {
    LISTING_SERVER,
    LISTING_SERIAL,
    LISTING_TOKEN, /* That of the journal's index. */
    LISTING_SIZE,
};

/* Points `listing` at the numbers of each. */
#define LISTINGS_EACH(listing, numbers)                                                 \
    for (size_t listing##_at = DIRECTORY_HEADER; listing##_at < (numbers).count;        \
         listing##_at += LISTING_SIZE)                                                  \
        for (const uint64_t *listing = (numbers).items + listing##_at; listing != NULL; \
             listing = NULL)

struct fleet_key directory_key(const struct fleet *fleet, uint64_t origin);

/* The result is empty unless the reply has a directory. The caller frees it. */
struct numbers directory_parse(const struct reply *reply);

/* Has it read, and created or stamped if need be. */
void directory_check(struct contact *contact);

/* Whether that has been done in the last few seconds. */
bool directory_is_checked(const struct contact *contact);

/* Has a gate of that outage made on the contact's server, with a journal if it can stand in. */
void directory_want_gate(struct contact *place, uint64_t server, uint64_t serial);

/* Raises DIRECTORY_LAST_OUTAGE, or else deletes the directory. `done` runs when that has ended. */
void directory_note_outage(struct contact *contact, uint64_t stamp,
                           void (*done)(void *context, bool is_noted), void *context);

/* Call when the record is confirmed. It tells the workers of gates that were made before that. */
void directories_follow(struct fleet *fleet);

/* Call once the contact's connection is closed. */
void directory_free(struct contact *contact);
