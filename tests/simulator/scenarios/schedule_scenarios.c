/* Scenarios in which it matters which proxy sweeps and when, and whether it gives up. */
#include "record/record.h"
#include "simulator/checks/harm.h"
#include "simulator/checks/verdict.h"
#include "simulator/scenarios/script.h"
#include "simulator/world/record.h"

/* The only proxy that reaches both a server and its journals is held up for a moment. */
static void held_up_sweeper(void)
{
    harm_note_hints_are_safe();
    cut(P0, S1, CUT_WITH_RESETS);
    perform(P0, OPERATION_SET, key_on("12"));
    wait_ms(1500);
    await_round(P0);
    pause_proxy(P2, PART_CONTROL);
    cut(P1, S0, CUT_WITH_RESETS);
    perform(P1, OPERATION_SET, key_on("01"));
    /* This has it read the record at once, so that it gives up before the server is overdue. */
    proxy_reload(P0, rings_wanted());
    wait_ms(1200);
    resume_proxy(P2);
    wait_ms(3000);
}

/* Every proxy has left a journal's server. It returns for one, which is held up in its sweep. */
static void returning_stand_in(void)
{
    harm_note_hints_are_safe();
    cut(ALL, S0, CUT_WITH_RESETS);
    perform(P0, OPERATION_SET, key_on("01"));
    wait_ms(2000);
    cut(ALL, S1, CUT_WITH_RESETS);
    perform(P0, OPERATION_SET, key_on("12"));
    wait_ms(2000);
    mend(P1, S1);
    await_command((struct trap){P1, S2, "incr", "gate"});
    pause_proxy(P1, PART_CONTROL);
    mend(ALL, S0);
    wait_ms(1200);
    resume_proxy(P1);
    wait_ms(3000);
}

/* A sweep has given up one stand-in's hints, and its connection to another is reset. */
static void reset_in_impatient_sweep(void)
{
    cut(P0, S1, CUT_WITH_RESETS);
    cut(P1, S0, CUT_WITH_RESETS);
    begin(P1, OPERATION_SET, key_on("02"));
    await_command((struct trap){P0, S0, "add", "second-sweep"});
    await_command((struct trap){P0, S2, "incr", "gate", 0, 10});
    reset_connections(P0, S2);
    wait_ms(3000);
    /* The usual check takes the reset for an outage of s2, and would excuse this. */
    struct key *unchanged = key_on("02");
    if (!server_has_item(S0, slice_of(unchanged->name)))
        verdict_fail(CHECK_HARM, unchanged, "a key whose hints were safe on s2 is deleted");
}

/* One stand-in breaks off sweep after sweep, while a proxy that is cut off goes on writing. */
static void broken_sweeps(void)
{
    struct key *key = key_on("02");
    cut(P1, S0, CUT_WITH_RESETS);
    for (size_t sweeps = 0; sweeps < 100; sweeps++) {
        begin(P1, OPERATION_SET, key);
        if (!await_command_for(2000, (struct trap){P0, S2, "get", "directory", 0, 10}))
            break;
        cut(P0, S2, CUT_WITH_RESETS);
        reset_connections(P0, S2);
        wait_ms(5);
        mend(P0, S2);
    }
    wait_ms(3000);
}

/* Sweeps fail until the record is full of outages, and then writes go on asking for more. */
static void too_many_outages(void)
{
    struct key *key = key_on("012");
    harm_doubt_all_keys(S0);
    cut(P1, S0, CUT_WITH_RESETS);
    for (size_t sweeps = 0; sweeps <= RECORD_MOST_OPEN_OUTAGES; sweeps++) {
        begin(P1, OPERATION_SET, key);
        await_command_for(3000, (struct trap){P0, S2, "incr", "gate"});
        cut(P0, S0, CUT_WITH_RESETS);
        reset_connections(P0, S0);
        wait_ms(100);
        mend(P0, S0);
    }
    mend(P1, S0);
    delay_commands((struct trap){ALL, S0, "cas", "directory", 140});
    for (size_t writes = 0; writes < 500; writes++, wait_ms(20))
        begin(writes % 2, OPERATION_SET, key);
    if (record_owes_repair(S0))
        verdict_fail(CHECK_PROGRESS, NULL, "s0 is still owed a repair");
}

/* At a distance, a seal catches a write just as its proxy takes the server back. */
static void caught_write(void)
{
    struct key *key = key_on("01");
    cut(ALL, S0, CUT_WITH_RESETS);
    perform(P0, OPERATION_SET, key_on("01"));
    mend(P1, S0);
    await_command((struct trap){P1, S0, "cas", "record"});
    mend(P0, S0);
    await_command((struct trap){P0, S0, "mn", ""});
    struct operation *set = begin(P0, OPERATION_SET, key);
    await_command_for(300, (struct trap){P0, S1, "set", key->name, 500});
    finish(set);
}

const struct scenario schedule_scenarios[] = {
    {"held-up-sweeper", held_up_sweeper, {3, 3, 1, TOGGLE(FLEET)}},
    {"returning-stand-in", returning_stand_in, {2, 3, 1, TOGGLE(FLEET)}},
    {"reset-in-impatient-sweep", reset_in_impatient_sweep, {2, 3, 1, TOGGLE(FLEET)}},
    {"broken-sweeps", broken_sweeps, {2, 3, 1, TOGGLE(FLEET)}},
    {"too-many-outages", too_many_outages, {2, 3, 2, TOGGLE(FLEET)}},
    {"caught-write",
     caught_write,
     {2, 3, 1, TOGGLE(FLEET) | TOGGLE(DISTANCE) | TOGGLE(LONG_TIMEOUT), .distance = 40}},
    {0},
};
