#include "record/text.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/decimal.h"
#include "protocol/token.h"

#define FORMAT 1
/* This leaves room for a generation in the upper half of a serial. */
#define LARGEST_GENERATION (UINT64_C(1) << 30)
/* No server has this id. */
#define PROBE_ID 2

static const char *ring_word(size_t index)
{
    return index == RING_CURRENT ? "current" : index == RING_ANNOUNCED ? "announced" : "former";
}

/*
 * Release 2 answers no roll call. It shows itself by removing the *probe*, which is a line without
 * meaning that later releases write until they have seen that happen.
 */
static bool needs_probe(const struct record *record)
{
    return record_notice(record, NOTICE_ROLL_CALL) > record_notice(record, NOTICE_OLDER_RELEASE);
}

static void tidy_parsed(struct record *record)
{
    bool has_probe = false;
    ARRAY_EACH (debt, record->debts, record->debt_count)
        has_probe |= debt->server == PROBE_ID && debt->counts[DEBT_LEFT] == 0;
    record_tidy(record);
    if (needs_probe(record) && !has_probe)
        record_raise_notice(record, NOTICE_OLDER_RELEASE, record_notice(record, NOTICE_ROLL_CALL));
}

/* Writing */

static void put_notes(FILE *out, const struct record *record)
{
    ARRAY_EACH (note, record->notes, record->note_count) {
        if (note == record->notes || note[-1].server != note->server ||
            note[-1].serial != note->serial || note[-1].value != note->value)
            fprintf(out, "\njournals %" PRIu64 " %" PRIu64 " %" PRIu64, note->server, note->serial,
                    note->value);
        fprintf(out, " %" PRIu64, note->kind);
    }
}

struct slice record_format(const struct record *record)
{
    char *text;
    size_t length;
    const struct proposal *proposal = &record->proposal;
    FILE *out = memory_check(open_memstream(&text, &length));
    fprintf(out, "mcring-fleet %d\norigin %" PRIu64 " %" PRIu64, FORMAT, record->origin,
            record->generation);
    for (size_t index = 0; index < RING_COUNT; index++) {
        if (record->rings[index].id != 0)
            fprintf(out, "\n%s %" PRIu64 " %s", ring_word(index), record->rings[index].id,
                    record->rings[index].text);
    }
    fprintf(out, "\nproposal %" PRIu64 " %" PRIu64 " %s", proposal->serial, proposal->ring,
            proposal->proxy);
    ARRAY_EACH (debt, record->debts, record->debt_count) {
        fprintf(out, "\ndebt %" PRIu64, debt->server);
        ARRAY_EACH (count, debt->counts, DEBT_COUNTS)
            fprintf(out, " %" PRIu64, *count);
    }
    if (needs_probe(record))
        fprintf(out, "\ndebt %d 0 0 0 0 0 0 0 0 0", PROBE_ID);
    ARRAY_EACH (entry, record->addresses, record->address_count) {
        struct address address = address_of_endpoint(&entry->endpoint);
        fprintf(out, "\naddress %" PRIu64 " %" PRIu64 " %.*s %u", entry->server, entry->serial,
                (int)strcspn(address.host, "%"), address.host, address.port);
    }
    put_notes(out, record);
    fputs("\n\r\n", out);
    fclose(out);
    return (struct slice){text, length - 2};
}

/* Reading */

static bool take_number(struct slice *line, uint64_t *number)
{
    return decimal_parse(token_next(line), number) && *number <= RECORD_LARGEST_NUMBER;
}

static bool read_ring(struct record *record, size_t index, struct slice line)
{
    while (index >= RING_FIRST_FORMER && index < RING_COUNT - 1 && record->rings[index].id != 0)
        index++;
    struct ring_text *ring = &record->rings[index];
    if (ring->text != NULL || !take_number(&line, &ring->id) || ring->id == 0)
        return false;
    ring->text = memory_string(token_skip_spaces(line));
    return true;
}

static bool read_proposal(struct proposal *proposal, struct slice line)
{
    if (!take_number(&line, &proposal->serial) || !take_number(&line, &proposal->ring))
        return false;
    line = token_skip_spaces(line);
    if (line.length >= sizeof proposal->proxy)
        return false;
    *slice_put(proposal->proxy, line) = '\0';
    return true;
}

static bool read_debt(struct record *record, struct slice line)
{
    struct debt debt;
    bool is_valid = take_number(&line, &debt.server);
    ARRAY_EACH (count, debt.counts, DEBT_COUNTS)
        is_valid = is_valid && take_number(&line, count);
    if (is_valid)
        record_add_debt(record, debt);
    return is_valid && line.length == 0;
}

static bool read_address(struct record *record, struct slice line)
{
    struct server_address address;
    uint64_t port;
    if (!take_number(&line, &address.server) || !take_number(&line, &address.serial))
        return false;
    struct slice ip = token_next(&line);
    if (!take_number(&line, &port) || port > UINT16_MAX)
        return false;
    address.endpoint = endpoint_parse(ip, (uint16_t)port);
    record_add_address(record, address);
    return address.serial > 0 && address.endpoint.length > 0 && line.length == 0;
}

static bool read_notes(struct record *record, struct slice line)
{
    struct outage_note note;
    if (!take_number(&line, &note.server) || !take_number(&line, &note.serial) ||
        !take_number(&line, &note.value))
        return false;
    while (line.length > 0) {
        if (!take_number(&line, &note.kind))
            return false;
        record_add_note(record, note);
    }
    return true;
}

static bool read_line(struct record *record, struct slice line)
{
    ARRAY_EACH (byte, line.data, line.length) {
        if ((unsigned char)*byte < ' ' || (unsigned char)*byte >= 0x7f)
            return false;
    }
    struct slice word = token_next(&line);
    for (size_t index = 0; index <= RING_FIRST_FORMER; index++) {
        if (slice_equal(word, slice_of(ring_word(index))))
            return read_ring(record, index, line);
    }
    if (slice_equal(word, SLICE("origin")))
        return take_number(&line, &record->origin) && take_number(&line, &record->generation) &&
               line.length == 0;
    if (slice_equal(word, SLICE("proposal")))
        return read_proposal(&record->proposal, line);
    if (slice_equal(word, SLICE("debt")))
        return read_debt(record, line);
    if (slice_equal(word, SLICE("address")))
        return read_address(record, line);
    return slice_equal(word, SLICE("journals")) && read_notes(record, line);
}

static bool take_line(struct slice *text, struct slice *line)
{
    const char *end = memchr(text->data, '\n', text->length);
    if (end == NULL)
        return false;
    *line = slice_between(text->data, end);
    *text = slice_after(*text, line->length + 1);
    return true;
}

enum record_status record_parse(struct record *record, struct slice text)
{
    *record = (struct record){0};
    struct slice line;
    uint64_t format;
    if (!take_line(&text, &line) || !slice_equal(token_next(&line), SLICE("mcring-fleet")) ||
        !take_number(&line, &format))
        return RECORD_INVALID;
    if (format > FORMAT)
        return RECORD_OF_LATER_FORMAT;
    bool is_valid = format == FORMAT && text.length <= RECORD_LARGEST;
    while (is_valid && text.length > 0)
        is_valid = take_line(&text, &line) && read_line(record, line);
    if (!is_valid || record->origin == 0 || record->generation > LARGEST_GENERATION ||
        record->rings[RING_CURRENT].id == 0) {
        record_free(record);
        return RECORD_INVALID;
    }
    tidy_parsed(record);
    return RECORD_VALID;
}
