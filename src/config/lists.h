/* The items of repeatable settings. Each function is a setting_adder; the list owns the item. */
#pragma once

#include "config/config.h"

/* To a struct address_list. */
bool lists_add_address(void *field, struct slice item, unsigned line, struct problem *problem);
bool lists_add_address_with_port(void *field, struct slice item, unsigned line,
                                 struct problem *problem);
bool lists_add_name(void *field, struct slice item, unsigned line, struct problem *problem);

/* The caller frees the copy's `items`. */
struct address_list lists_copy_addresses(const struct address_list *list);

/* "ADDRESS [weight=N] [name=TEXT]", to a struct server_list. */
bool lists_add_server(void *field, struct slice item, unsigned line, struct problem *problem);

/* The start of a key, to a struct text_list. */
bool lists_add_prefix(void *field, struct slice item, unsigned line, struct problem *problem);
