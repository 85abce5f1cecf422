/* Whatever a proxy is said to have answered in a roll call, it comes out printable and finite. */
#include "fuzz.h"

#include <math.h>

#include "admin/proxy_answer.h"
#include "base/printable.h"
#include "base/text.h"

static void assert_printable(const char *text)
{
    assert(text_is_utf8(slice_of(text)));
    for (struct slice rest = slice_of(text); rest.length > 0;
         rest = slice_after(rest, printable_length(rest)))
        assert(printable_length(rest) > 0 && (unsigned char)rest.data[0] >= ' ');
}

static void take_unreachable(void *context, uint64_t server)
{
}

static void take_hot_key(void *context, const char *key, double rate)
{
    assert_printable(key);
    assert(isfinite(rate) && rate > 0);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct proxy_answer answer =
        proxy_answer_read((struct slice){(const char *)data, size},
                          &(struct answer_lists){take_unreachable, take_hot_key});
    const char *texts[] = {answer.host,    answer.version, answer.commit,   answer.zone,
                           answer.verdict, answer.hold,    answer.waits_for};
    double figures[] = {answer.pid, answer.uptime,        answer.rate,        answer.hit_rate,
                        answer.p99, answer.fraction_done, answer.seconds_left};
    ARRAY_EACH (text, texts, COUNT_OF(texts))
        assert_printable(*text);
    ARRAY_EACH (figure, figures, COUNT_OF(figures))
        assert(isfinite(*figure));
    return 0;
}
