#include "support/unit.h"

#include <sys/stat.h>
#include <unistd.h>

#include "base/cpus.h"
#include "base/quantity.h"

static void quantities_have_one_canonical_spelling(void **state)
{
    static const struct {
        enum quantity_kind kind;
        const char *written;
        uint64_t value;
        const char *canonical;
    } cases[] = {
        {QUANTITY_DURATION, "1.5 S", 1500, "1500ms"}, {QUANTITY_DURATION, "120min", 7200000, "2h"},
        {QUANTITY_SIZE, "0.5mb", 524288, "512KiB"},   {QUANTITY_SIZE, "1025B", 1025, "1025B"},
        {QUANTITY_WEIGHT, "0.250", 250000, "0.25"},   {QUANTITY_COUNT, "010", 10, "10"},
    };
    for (size_t index = 0; index < COUNT_OF(cases); index++) {
        struct quantity_range range = {cases[index].kind, 1, UINT32_MAX};
        struct problem problem;
        uint64_t value;
        assert_true(quantity_parse(slice_of(cases[index].written), &range, &value, &problem));
        assert_int_equal(value, cases[index].value);
        assert_string_equal(quantity_format(range.kind, value).text, cases[index].canonical);
    }
}

static void put_file(const char *path, const char *text)
{
    FILE *file = fopen(path, "w");
    assert_non_null(file);
    fputs(text, file);
    fclose(file);
}

static void the_tightest_cgroup_quota_counts(void **state)
{
    char root[] = "/tmp/mcring-cgroup-XXXXXX";
    assert_int_equal(chdir(mkdtemp(root)), 0);
    assert_int_equal(mkdir("pod", 0700), 0);
    put_file("pod/cpu.max", "max 100000\n");
    assert_int_equal(cpus_quota(root, "/pod"), 0);
    put_file("cpu.max", "250000 100000\n");
    assert_int_equal(cpus_quota(root, "/pod"), 3);
    put_file("pod/cpu.cfs_quota_us", "50000\n");
    put_file("pod/cpu.cfs_period_us", "100000\n");
    assert_int_equal(cpus_quota(root, "/pod"), 1);

    const char *made[] = {
        "pod/cpu.max", "pod/cpu.cfs_quota_us", "pod/cpu.cfs_period_us", "pod", "cpu.max", root};
    for (size_t index = 0; index < COUNT_OF(made); index++)
        remove(made[index]);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(quantities_have_one_canonical_spelling),
        cmocka_unit_test(the_tightest_cgroup_quota_counts),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
