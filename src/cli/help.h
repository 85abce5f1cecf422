/* The texts of --help and `mcring help`, with one entry for each subcommand. */
#pragma once

#include <stdbool.h>

/* Prints the help for a subcommand. Returns false, having printed nothing, if there is none. */
bool help_print_for(const char *command);

void help_print_overview(void);
