/* What a replay prints: the faults, and the proxies' logs, each line with its simulated time. */
#pragma once

#include "base/slice.h"

/* Until this is called, nothing is printed. Messages that contain `traced` are too, unless NULL. */
void transcript_open(const char *traced);

__attribute__((format(printf, 1, 2))) void transcript_print(const char *format, ...);

/* Prints the start of a message and of its reply, if it is to be traced. */
void transcript_trace(const char *from, const char *to, struct slice message, struct slice reply);
