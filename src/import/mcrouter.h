/* Turns an mcrouter file into the pools of a configuration, for `mcring import-mcrouter`. */
#pragma once

#include "import/document.h"

/*
 * Returns the sections, which the document owns, or NULL with `problem` set. In either case the
 * document has the remarks. `routing_prefix` chooses among several routes, and may be NULL.
 */
const char *mcrouter_convert(struct document *document, const char *routing_prefix,
                             struct problem *problem);
