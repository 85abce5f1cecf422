#include "support/unit.h"

#include "placement/ring.h"

static void a_position_belongs_to_the_next_point_clockwise(void **state)
{
    struct ring ring = {0};
    ring_add(&ring, 4000000000, 1);
    ring_add(&ring, 100, 4);
    ring_add(&ring, 100, 3);
    ring_finish(&ring);
    static const uint32_t cases[][2] = {{0, 3},          {100, 3},        {101, 1},
                                        {4000000000, 1}, {4000000001, 3}, {UINT32_MAX, 3}};
    for (size_t index = 0; index < COUNT_OF(cases); index++)
        assert_int_equal(ring_owner(&ring, ring_find(&ring, cases[index][0])), cases[index][1]);
    ring_free(&ring);
}

static void every_point_is_found_at_every_size(void **state)
{
    for (uint32_t count = 1; count < 3000; count += 1 + count / 4) {
        struct ring ring = {0};
        for (uint32_t point = 0; point < count; point++)
            ring_add(&ring, UINT32_MAX - point * 2654435761U, (uint16_t)point);
        ring_finish(&ring);
        for (uint32_t point = 0; point < count; point++)
            assert_int_equal(ring_owner(&ring, ring_find(&ring, UINT32_MAX - point * 2654435761U)),
                             point);
        ring_free(&ring);
    }
}

static void points_may_crowd_into_one_bucket(void **state)
{
    struct ring ring = {0};
    for (uint16_t point = 0; point < 100; point++)
        ring_add(&ring, 2U * point, point);
    ring_finish(&ring);
    for (uint32_t position = 0; position < 200; position++)
        assert_int_equal(ring_owner(&ring, ring_find(&ring, position)), (position + 1) / 2 % 100);
    ring_free(&ring);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_position_belongs_to_the_next_point_clockwise),
        cmocka_unit_test(points_may_crowd_into_one_bucket),
        cmocka_unit_test(every_point_is_found_at_every_size),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
