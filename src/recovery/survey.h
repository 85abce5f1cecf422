/*
 * A *survey* is a periodic question from the control thread to a serving server. It travels on a
 * worker's connection, so that an idle proxy neither opens connections nor keeps a second one to
 * each server. A survey never fails a request or marks a server down:
 * if it is lost, its sender can ask again on a connection of its own.
 */
#pragma once

#include "recovery/monitor.h"

/* It is copied from thread to thread, so it must point to nothing that may go away. */
struct survey {
    struct recovery *recovery;
    struct server *server;
    enum verb verb;
    char key[KEY_MAX_LENGTH + 1];
    /*
     * Runs on the worker's thread, for each STAT line and for the reply, which is NULL for a miss.
     * It returns whether `follow_up` is needed.
     */
    bool (*inspect)(const struct survey *survey, const struct reply *reply);
    /* These run on the control thread, unless the workers have stopped by then. They may be NULL.
     */
    void (*follow_up)(const struct survey *survey);
    void (*on_lost)(const struct survey *survey);
    uint64_t expected;   /* For `inspect`. */
    struct survey *next; /* Leave this NULL. */
};

void survey_start(const struct survey *survey);

/* Surveys use these connections of a worker, from now until just before the workers stop. */
void surveys_open(struct surveys *surveys, struct backends *backends);
void surveys_close(struct surveys *surveys);
