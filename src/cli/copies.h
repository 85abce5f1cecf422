/* The part of `mcring ring` that shows how a pool's copies divide among its servers and zones. */
#pragma once

#include "base/json.h"
#include "config/config.h"

/* `shares` has each server's fraction of the copies, here and below. */
void copies_print(const struct pool_config *pool, const double *shares, int address_width);

/* Adds the member "zones" to the pool's object. */
void copies_put_zones(struct json *json, const struct pool_config *pool, const double *shares);
