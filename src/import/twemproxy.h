/*
 * Turns one pool of a twemproxy YAML file into lines of mcring's configuration.
 * `mcring import-twemproxy` calls it. The caller owns the document, and each conversion.
 */
#pragma once

#include <yaml.h>

#include "import/conversion.h"

/* Returns an empty slice unless the node is a scalar. The text is NUL-terminated. */
struct slice twemproxy_text(const yaml_node_t *node);

/* `pool` is a mapping. On failure too the caller must call conversion_free(). */
bool twemproxy_convert(yaml_document_t *document, struct slice name, const yaml_node_t *pool,
                       struct conversion *conversion, struct problem *problem);
