#include "protocol/probe.h"

#include "base/decimal.h"
#include "protocol/item.h"

/* Nothing is ever stored under this key. */
#define PROBE_KEY OWN_KEY_PREFIX "probe"

struct question {
    enum probe_round round;
    const char *text;
    /* The server has `feature` if it answers with one line that starts with `answer`. */
    feature_set feature;
    const char *answer;
    /* If set, this function reads each line of the answer instead. */
    void (*read)(struct probe *probe, struct slice line);
};

static void read_setting(struct probe *probe, struct slice line)
{
    static const struct {
        const char *line;
        feature_set present, absent;
    } settings[] = {
        {"STAT client_flags_size 8", .present = FEATURE_WIDE_FLAGS},
        {"STAT cas_enabled no", .absent = FEATURE_CAS},
        {"STAT evictions off", .absent = FEATURE_EVICTIONS},
        {"STAT flush_enabled no", .absent = FEATURE_FLUSH_ENABLED},
        {"STAT dump_enabled no", .absent = FEATURE_KEY_DUMP},
        {"STAT lru_crawler no", .absent = FEATURE_KEY_DUMP},
    };
    probe->release.is_sure_to_evict |= slice_equal(line, SLICE("STAT evictions on"));
    ARRAY_EACH (setting, settings, COUNT_OF(settings)) {
        if (slice_equal(line, slice_of(setting->line))) {
            probe->release.features |= setting->present;
            probe->release.features &= ~setting->absent;
        }
    }
}

/* A proxy answers `mn` itself, whatever the servers behind it know. */
static void read_deletion(struct probe *probe, struct slice line)
{
    if (!slice_starts_with(line, SLICE("NF")))
        probe->release.features &= ~FEATURE_META;
}

/* Unlike a get, `me` does not count as a miss in the server's statistics. */
static void read_debug(struct probe *probe, struct slice line)
{
    /* memcached 1.5.22 ends a hit with EN too, so only a first line means a miss. */
    bool is_miss = probe->lines == 0 && slice_equal(line, SLICE("EN"));
    if (is_miss || slice_starts_with(line, SLICE("ME ")))
        probe->release.features |= FEATURE_META_DEBUG;
    probe->skipped_rounds |= (unsigned)is_miss << PROBE_MARK;
}

static void read_mark(struct probe *probe, struct slice line)
{
    struct leftover_mark *mark = &probe->release.mark;
    if (probe->lines == 0 && slice_starts_with(line, SLICE("VALUE ")))
        mark->cas = item_cas_in_line(line);
    else if (probe->lines == 1 && mark->cas != 0)
        decimal_parse(line, &mark->ring);
}

static const struct question questions[] = {
    {PROBE_META, "mn", FEATURE_META, "MN"},
    {PROBE_META, "md " PROBE_KEY, .read = read_deletion},
    /* No release has mode X. A server that fails to skip the value answers its `mn` as well. */
    {PROBE_META, "ms " PROBE_KEY " 2 MX\r\nmn", FEATURE_META_SET, "CLIENT_ERROR"},
    {PROBE_META, "me " LEFTOVER_MARK_KEY, .read = read_debug},
    {PROBE_META, "md " PROBE_KEY " E1", FEATURE_EXPLICIT_CAS, "NF"},
    {PROBE_GAT, "gat 0 " PROBE_KEY, FEATURE_GAT, "END"},
    {PROBE_SETTINGS, "stats settings", .read = read_setting},
    {PROBE_MARK, "gets " LEFTOVER_MARK_KEY, .read = read_mark},
};

static bool is_skipped(const struct probe *probe, enum probe_round round)
{
    return probe->skipped_rounds >> round & 1;
}

/* 1.5.22 has an experimental form of some meta commands, which must not pass for the real one. */
static void infer_features(struct probe *probe)
{
    feature_set *set = &probe->release.features;
    if (*set & FEATURE_META)
        *set |= FEATURE_GAT;
    else
        *set &= ~(FEATURE_META_SET | FEATURE_META_DEBUG | FEATURE_MISS_ECHO);
    if (!(*set & FEATURE_META_SET) || !(*set & FEATURE_CAS))
        *set &= ~(FEATURE_CAS_DELETE | FEATURE_EXPLICIT_CAS);
    /* twemproxy closes the connection in both rounds. flush_all cannot be tried harmlessly. */
    if (is_skipped(probe, PROBE_META) && is_skipped(probe, PROBE_SETTINGS))
        *set &= ~(FEATURE_FLUSH | FEATURE_KEY_DUMP);
}

void probe_begin(struct probe *probe, struct slice version, unsigned skipped_rounds)
{
    *probe = (struct probe){release_from_version(version), skipped_rounds};
}

static bool is_needless(const struct probe *probe, const struct question *question)
{
    return is_skipped(probe, question->round) || (probe->release.features & question->feature);
}

char *probe_ask(struct probe *probe, char out[PROBE_TEXT_LIMIT])
{
    if (probe->question > 0)
        infer_features(probe);
    while (probe->question < COUNT_OF(questions) && is_needless(probe, &questions[probe->question]))
        probe->question++;
    size_t index = probe->question;
    for (; index < COUNT_OF(questions); index++) {
        enum probe_round round = questions[index].round;
        bool follows = round == PROBE_MARK && probe_round(probe) == PROBE_SETTINGS;
        if (round != probe_round(probe) && (!follows || is_skipped(probe, round)))
            break;
        out = slice_put(slice_put(out, slice_of(questions[index].text)), SLICE("\r\nversion\r\n"));
    }
    probe->asked_until = index;
    return out;
}

bool probe_read_line(struct probe *probe, struct slice line)
{
    const struct question *question = &questions[probe->question];
    if (slice_starts_with(line, SLICE("VERSION "))) {
        probe->lines = 0;
        return ++probe->question == probe->asked_until;
    }
    if (question->read != NULL)
        question->read(probe, line);
    else if (probe->lines == 0 && slice_starts_with(line, slice_of(question->answer)))
        probe->release.features |= question->feature;
    else
        probe->release.features &= ~question->feature;
    probe->lines++;
    return false;
}

enum probe_round probe_round(const struct probe *probe)
{
    return questions[probe->question].round;
}
