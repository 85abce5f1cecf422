#include "support/unit.h"

#include "placement/hash.h"

static void hashes_match_what_twemproxy_and_pymemcache_compute(void **state)
{
    static const enum hash_kind kinds[] = {HASH_MD5,    HASH_FNV1A_64, HASH_CRC32A,
                                           HASH_MURMUR, HASH_MURMUR3,  HASH_ONE_AT_A_TIME};
    static const struct {
        const char *key;
        uint32_t hashes[COUNT_OF(kinds)];
    } recorded[] = {
        {"a", {0xb975c10c, 0x8601ec8c, 0xe8b7be43, 0x4b41757c, 0x3c2569b2, 0xca2e9442}},
        {"foobar", {0x22f65838, 0xf73967e8, 0x9ef61f95, 0xabecff17, 0xa4c4d4bd, 0xf952fde7}},
        {"caf\xc3\xa9", {0xe47f1107, 0xcef6bb89, 0x98ad42b5, 0xda11981f, 0x241c0f08, 0xd99c709e}},
    };
    for (size_t row = 0; row < COUNT_OF(recorded); row++) {
        for (size_t column = 0; column < COUNT_OF(kinds); column++)
            assert_int_equal(hash_of(kinds[column], slice_of(recorded[row].key)),
                             recorded[row].hashes[column]);
    }
}

static void hashes_match_published_vectors(void **state)
{
    assert_int_equal(hash_of(HASH_XXH3, SLICE("")), 0x2d06800538d394c2);
    assert_int_equal(hash_of(HASH_SHA1, SLICE("abc")), 0xa9993e36);
    assert_int_equal(hash_of(HASH_CRC32A, SLICE("123456789")), 0xcbf43926);
    assert_int_equal(hash_of(HASH_CRC32, SLICE("123456789")), 0x4bf4);

    static const struct hash_secret counting = {
        {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15}};
    struct slice message = {(const char *)counting.bytes, 15};
    assert_int_equal(hash_functions[HASH_SIPHASH].compute(message, &counting), 0xa129ca6149be45e5);
    assert_int_equal(hash_functions[HASH_SIPHASH].compute(SLICE(""), &counting),
                     0x726fdb47dd0e0e31);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(hashes_match_what_twemproxy_and_pymemcache_compute),
        cmocka_unit_test(hashes_match_published_vectors),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
