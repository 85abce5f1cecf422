#include "protocol/fill_mark.h"

#include <inttypes.h>
#include <stdio.h>

#include "protocol/fleet_items.h"

static struct fill_key key_of(const char *kind, uint64_t owner)
{
    struct fill_key key;
    snprintf(key.text, sizeof key.text, OWN_KEY_PREFIX "%s:%016" PRIx64, kind, owner);
    return key;
}

struct fill_key fill_mark_key(uint64_t owner)
{
    return key_of("filled", owner);
}

struct fill_key fill_lease_key(uint64_t owner)
{
    return key_of("refill", owner);
}

struct fill_mark fill_mark_parse(const struct reply *hit)
{
    struct slice value = fleet_value(hit), done = meta_find_flag(value, 'd');
    return (struct fill_mark){
        .is_complete = slice_equal(value, SLICE("complete")),
        .awaits_servers = meta_number(value, 'w') != 0,
        .not_before = meta_number(value, 'n'),
        .began = meta_number(value, 'b'),
        .ring = meta_number(value, 'r'),
        .source = meta_number(value, 's'),
        .position = meta_number(value, 'p'),
        .done = done.length > 0 ? slice_after(done, 1) : SLICE(""),
    };
}

struct slice fill_mark_put(char out[FILL_MARK_LIMIT], const struct fill_mark *mark)
{
    if (mark->is_complete)
        return slice_between(out, slice_put(out, SLICE("complete\r\n")));
    int length =
        snprintf(out, FILL_MARK_LIMIT,
                 "b%" PRIu64 " r%" PRIu64 " w%d n%" PRIu64 " s%" PRIu64 " p%" PRIu64 " d%.*s\r\n",
                 mark->began, mark->ring, mark->awaits_servers, mark->not_before, mark->source,
                 mark->position, (int)mark->done.length, mark->done.data);
    return (struct slice){out, (size_t)length};
}
