/* Looks at the fleet's record, as the servers hold it. No proxy notices that. */
#pragma once

#include "base/slice.h"
#include "simulator/world/server_set.h"

#define RECORD_KEY SLICE("mcring:own:fleet:record:shop")

bool record_has_copy(size_t server);

/* Returns the bytes of the largest copy. */
size_t record_largest_size(void);

/* Whether the first copy that is found on those has a former ring. */
bool record_has_former_ring(struct server_set holders);

/* Whether the copies, taken together, say that the server has an open outage or is owed a flush. */
bool record_owes_repair(size_t server);

/* Whether some copy has a ring announced, and no room for one more former ring. */
bool record_must_forget_ring(void);
