/* The items of repeatable settings. Each function is a setting_adder; the list owns the item. */
#pragma once

#include "config/config.h"

/* To a struct address_list. */
bool lists_add_address(void *field, struct slice item, unsigned line, struct problem *problem);

/* "ADDRESS [weight=N] [name=TEXT]", to a struct server_list. */
bool lists_add_server(void *field, struct slice item, unsigned line, struct problem *problem);

/* The start of a key, to a struct text_list. */
bool lists_add_prefix(void *field, struct slice item, unsigned line, struct problem *problem);
