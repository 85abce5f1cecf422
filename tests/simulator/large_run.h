/*
 * A fleet of the size that mcring is meant for, on default settings. It prints the messages and
 * bytes that the servers see while it is idle, under load, and while a third of them are away.
 */
#pragma once

/* It runs on one of the simulator's threads. */
void large_run(void);
