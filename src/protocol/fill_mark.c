#include "protocol/fill_mark.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/list.h"
#include "protocol/token.h"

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

struct fill_key fill_backlog_key(uint64_t owner)
{
    return key_of("backlog", owner);
}

struct fill_mark fill_mark_parse(const struct reply *hit)
{
    struct slice value = reply_value(hit), done = meta_find_flag(value, 'd');
    struct fill_mark mark = {
        .complete = {meta_number(value, 'c'), meta_number(value, 'e')},
        .awaits_servers = meta_number(value, 'w') != 0,
        .not_before = meta_number(value, 'n'),
        .began = meta_number(value, 'b'),
        .ring = meta_number(value, 'r'),
        .source = meta_number(value, 's'),
        .position = meta_number(value, 'p'),
        .done = done.length > 0 ? slice_after(done, 1) : SLICE(""),
    };
    for (struct slice word; (word = token_next(&value)).length > 0;) {
        mark.has_signs |= word.data[0] == '+' || word.data[0] == '-';
        mark.backlogs += word.data[0] == '+';
        mark.backlogs -= word.data[0] == '-' && mark.backlogs > 0;
    }
    return mark;
}

struct slice fill_mark_put(char out[FILL_MARK_LIMIT], const struct fill_mark *mark)
{
    char *end = out + sprintf(out, "c%" PRIu64 " e%" PRIu64, mark->complete[0], mark->complete[1]);
    if (mark->ring != 0)
        end += sprintf(
            end, " b%" PRIu64 " r%" PRIu64 " w%d n%" PRIu64 " s%" PRIu64 " p%" PRIu64 " d%.*s",
            mark->began, mark->ring, mark->awaits_servers, mark->not_before, mark->source,
            mark->position, (int)MIN(mark->done.length, FILL_MARK_MOST_SERVERS), mark->done.data);
    return slice_between(out, slice_put(end, SLICE("\r\n")));
}
