/*
 * These functions parse the items of repeatable settings while a configuration loads, on the
 * loader's thread. Each lists_add function is a setting_adder, and the list then owns the item.
 */
#pragma once

#include "config/config.h"

/* For these three functions, `field` is a struct address_list. */
bool lists_add_address(void *field, struct slice item, struct problem *problem);
bool lists_add_listener(void *field, struct slice item, struct problem *problem);
bool lists_add_address_with_port(void *field, struct slice item, struct problem *problem);

/* The caller frees the copy's `items`. */
struct address_list lists_copy_addresses(const struct address_list *list);

/* Adds "ADDRESS [weight=N] [name=TEXT] [zone=NAME] [state=WORD]" to a struct server_list. */
bool lists_add_server(void *field, struct slice item, struct problem *problem);

/* These add "NAME[:PORT] [zone=NAME]" to a struct server_list, each for its kind of discovery. */
bool lists_add_name(void *field, struct slice item, struct problem *problem);
bool lists_add_service(void *field, struct slice item, struct problem *problem);
bool lists_add_cluster(void *field, struct slice item, struct problem *problem);

/* Adds a key prefix to a struct text_list. */
bool lists_add_prefix(void *field, struct slice item, struct problem *problem);
