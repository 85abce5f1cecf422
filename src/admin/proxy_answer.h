/*
 * What one proxy says of itself in a roll call (steering/roll_call.h). Each line is a word and a
 * value, and a reader skips the words that it does not know, so later releases may add some. Any
 * client of the servers can forge an answer. Reading one never fails: its texts come out as
 * printable UTF-8 of bounded length, and its figures as finite ones.
 *
 *     host TEXT, and so on for each field below
 *     unreachable SERVER       by outages_shared_id(), for each server that it cannot reach
 *     hot RATE KEY             for each of its most requested keys, as hot_key_display() has it
 */
#pragma once

#include "admin/verdict.h"

/* A figure that is missing is negative, and such a text is empty. */
struct proxy_answer {
    char host[PROXY_NAME_SIZE];
    char version[32];
    char commit[48];
    char zone[64];
    char verdict[512];
    char hold[256];                    /* Why it holds a change for `shrink_wait`. */
    char waits_for[ADDRESS_TEXT_SIZE]; /* A server without which the migration cannot end. */
    double pid;
    double uptime;
    double rate;
    double hit_rate;
    double p99;
    double fraction_done;
    double seconds_left;
    double objects;
    enum health health;
    bool holds_up;
};

/* `admin` is this proxy's. */
void proxy_answer_write(FILE *out, const struct fleet *fleet, void *admin);

/* These get the lists of an answer. `key` is only borrowed. */
struct answer_lists {
    void (*take_unreachable)(void *context, uint64_t server);
    void (*take_hot_key)(void *context, const char *key, double rate);
    void *context;
};

struct proxy_answer proxy_answer_read(struct slice text, const struct answer_lists *lists);
