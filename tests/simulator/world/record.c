#include "simulator/world/record.h"

#include "cluster/outages.h"
#include "record/text.h"
#include "simulator/world/plan.h"
#include "simulator/world/servers.h"

/* It is empty if the server has none. */
static struct slice copy_on(size_t server)
{
    struct slice text;
    return server_process(server) != NULL &&
                   memcached_peek(server_process(server), RECORD_KEY, &text)
               ? text
               : SLICE("");
}

bool record_has_copy(size_t server)
{
    return copy_on(server).length > 0;
}

size_t record_largest_size(void)
{
    size_t largest = 0;
    for (size_t server = 0; server < plan.servers; server++)
        largest = MAX(largest, copy_on(server).length);
    return largest;
}

bool record_has_former_ring(struct server_set holders)
{
    SET_EACH (server, holders) {
        struct slice text = copy_on(server);
        if (text.length > 0)
            return memmem(text.data, text.length, "\nformer ", strlen("\nformer ")) != NULL;
    }
    return false;
}

bool record_must_forget_ring(void)
{
    bool must = false;
    for (size_t holder = 0; holder < plan.servers && !must; holder++) {
        struct record copy;
        if (copy_on(holder).length == 0 || record_parse(&copy, copy_on(holder)) != RECORD_VALID)
            continue;
        must = copy.rings[RING_ANNOUNCED].id != 0 && copy.rings[RING_COUNT - 1].id != 0;
        record_free(&copy);
    }
    return must;
}

bool record_owes_repair(size_t server)
{
    struct address address = {0};
    struct debt most = {0};
    struct slice last = SLICE("");
    *slice_put(address.text, slice_of(server_listed_as(server).text)) = '\0';
    for (size_t holder = 0; holder < plan.servers; holder++) {
        struct record copy;
        struct slice text = copy_on(holder);
        if (text.length == 0 || slice_equal(text, last) ||
            record_parse(&copy, last = text) != RECORD_VALID)
            continue;
        struct debt debt = record_debt(&copy, outages_shared_id(&address));
        for (size_t count = 0; count < DEBT_COUNTS; count++)
            most.counts[count] = MAX(most.counts[count], debt.counts[count]);
        record_free(&copy);
    }
    return debt_is_owed(most);
}
