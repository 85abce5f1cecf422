#include "placement/hash.h"

/* The older MD5 and SHA-1 calls work on the stack; their replacements allocate for each key. */
#define OPENSSL_API_COMPAT 10101

#include <endian.h>
#include <openssl/core_names.h>
#include <openssl/evp.h>
#include <openssl/md5.h>
#include <openssl/sha.h>
#include <pthread.h>
#include <stdlib.h>
#include <xxhash.h>

#include "base/list.h"
#include "base/memory.h"

/* Reads up to four bytes from `index` on, as a little-endian number. */
static uint32_t word_at(struct slice bytes, size_t index)
{
    uint32_t word = 0;
    if (bytes.length - index >= 4)
        memcpy(&word, bytes.data + index, 4);
    else
        memcpy(&word, bytes.data + index, bytes.length - index);
    return le32toh(word);
}

/* twemproxy and libmemcached add bytes as `char`, which is signed on x86. */
static uint32_t widened(char byte)
{
    return ((unsigned char)byte ^ 0x80U) - 0x80U;
}

static uint32_t rotated(uint32_t value, unsigned bits)
{
    return value << bits | value >> (32 - bits);
}

static uint64_t xxh3(struct slice bytes, const struct hash_secret *unused)
{
    return XXH3_64bits(bytes.data, bytes.length);
}

static uint32_t murmur3_scramble(uint32_t word)
{
    return rotated(word * 0xcc9e2d51, 15) * 0x1b873593;
}

static uint64_t murmur3(struct slice bytes, const struct hash_secret *unused)
{
    uint32_t hash = 0;
    size_t index = 0;
    for (; index + 4 <= bytes.length; index += 4)
        hash = rotated(hash ^ murmur3_scramble(word_at(bytes, index)), 13) * 5 + 0xe6546b64;
    hash ^= murmur3_scramble(word_at(bytes, index)) ^ (uint32_t)bytes.length;
    hash = (hash ^ hash >> 16) * 0x85ebca6b;
    hash = (hash ^ hash >> 13) * 0xc2b2ae35;
    return hash ^ hash >> 16;
}

static uint64_t murmur(struct slice bytes, const struct hash_secret *unused)
{
    const uint32_t multiplier = 0x5bd1e995;
    uint32_t hash = 0xdeadbeef * (uint32_t)bytes.length ^ (uint32_t)bytes.length;
    size_t index = 0;
    for (; index + 4 <= bytes.length; index += 4) {
        uint32_t word = word_at(bytes, index) * multiplier;
        hash = hash * multiplier ^ (word ^ word >> 24) * multiplier;
    }
    if (index < bytes.length)
        hash = (hash ^ word_at(bytes, index)) * multiplier;
    hash = (hash ^ hash >> 13) * multiplier;
    return hash ^ hash >> 15;
}

void hash_md5_words(struct slice bytes, uint32_t words[4])
{
    MD5_CTX context;
    MD5_Init(&context);
    MD5_Update(&context, bytes.data, bytes.length);
    MD5_Final((unsigned char *)words, &context);
    for (size_t index = 0; index < 4; index++)
        words[index] = le32toh(words[index]);
}

static uint64_t md5(struct slice bytes, const struct hash_secret *unused)
{
    uint32_t words[4];
    hash_md5_words(bytes, words);
    return words[0];
}

static uint64_t sha1(struct slice bytes, const struct hash_secret *unused)
{
    SHA_CTX context;
    uint32_t words[5];
    SHA1_Init(&context);
    SHA1_Update(&context, bytes.data, bytes.length);
    SHA1_Final((unsigned char *)words, &context);
    return be32toh(words[0]);
}

static uint32_t fnv(struct slice bytes, uint32_t hash, uint32_t prime, bool multiplies_first)
{
    for (size_t index = 0; index < bytes.length; index++) {
        uint32_t byte = widened(bytes.data[index]);
        hash = multiplies_first ? hash * prime ^ byte : (hash ^ byte) * prime;
    }
    return hash;
}

/* The 64-bit kinds compute only the low half, which is all that twemproxy and libmemcached keep. */
static uint64_t fnv1a_64(struct slice bytes, const struct hash_secret *unused)
{
    return fnv(bytes, 0x84222325, 0x1b3, false);
}

static uint64_t fnv1_64(struct slice bytes, const struct hash_secret *unused)
{
    return fnv(bytes, 0x84222325, 0x1b3, true);
}

static uint64_t fnv1a_32(struct slice bytes, const struct hash_secret *unused)
{
    return fnv(bytes, 0x811c9dc5, 0x1000193, false);
}

static uint64_t fnv1_32(struct slice bytes, const struct hash_secret *unused)
{
    return fnv(bytes, 0x811c9dc5, 0x1000193, true);
}

/* Paul Hsieh's SuperFastHash, begun from 0. Of a three-byte tail, the last byte is signed. */
static uint64_t hsieh(struct slice bytes, const struct hash_secret *unused)
{
    uint32_t hash = 0;
    size_t index = 0;
    for (; index + 4 <= bytes.length; index += 4) {
        uint32_t word = word_at(bytes, index);
        hash += word & 0xffff;
        hash ^= hash << 16 ^ word >> 16 << 11;
        hash += hash >> 11;
    }
    static const unsigned shifts[4][2] = {{0}, {10, 1}, {11, 17}, {16, 11}};
    size_t tail = bytes.length % 4;
    if (tail > 0) {
        hash += word_at(bytes, index) & 0xffff;
        hash ^= hash << shifts[tail][0] ^ (tail == 3 ? widened(bytes.data[index + 2]) << 18 : 0);
        hash += hash >> shifts[tail][1];
    }
    static const unsigned avalanche[3][2] = {{3, 5}, {4, 17}, {25, 6}};
    for (size_t round = 0; round < 3; round++) {
        hash ^= hash << avalanche[round][0];
        hash += hash >> avalanche[round][1];
    }
    return hash;
}

/* Bob Jenkins's lookup3, with 13 as the seed. Each of its steps takes the three words in rotation.
 */
static uint64_t jenkins(struct slice bytes, const struct hash_secret *unused)
{
    static const unsigned mixing[] = {4, 6, 8, 16, 19, 4}, ending[] = {14, 11, 25, 16, 4, 14, 24};
    uint32_t start = 0xdeadbeef + (uint32_t)bytes.length + 13, words[3] = {start, start, start};
    for (size_t index = 0; index < bytes.length; index += 12) {
        for (size_t word = 0; word < 3 && index + 4 * word < bytes.length; word++)
            words[word] += word_at(bytes, index + 4 * word);
        for (size_t step = 0; index + 12 < bytes.length && step < COUNT_OF(mixing); step++) {
            uint32_t *target = &words[step % 3], *before = &words[(step + 2) % 3];
            *target = (*target - *before) ^ rotated(*before, mixing[step]);
            *before += words[(step + 1) % 3];
        }
    }
    for (size_t step = 0; bytes.length > 0 && step < COUNT_OF(ending); step++) {
        uint32_t *target = &words[(step + 2) % 3], before = words[(step + 1) % 3];
        *target = (*target ^ before) - rotated(before, ending[step]);
    }
    return words[2];
}

/* This is CRC-16/XMODEM. twemproxy keeps it in 32 bits, and never clears the upper half. */
static uint64_t crc16(struct slice bytes, const struct hash_secret *unused)
{
    uint32_t hash = 0;
    for (size_t index = 0; index < bytes.length; index++) {
        uint32_t top = (hash >> 8 ^ (unsigned char)bytes.data[index]) & 0xff;
        top ^= top >> 4;
        hash = hash << 8 ^ ((top << 12 ^ top << 5 ^ top) & 0xffff);
    }
    return hash;
}

static uint32_t crc_table[256];

__attribute__((constructor)) static void fill_crc_table(void)
{
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t remainder = byte;
        for (int bit = 0; bit < 8; bit++)
            remainder = remainder >> 1 ^ (remainder & 1 ? 0xedb88320 : 0);
        crc_table[byte] = remainder;
    }
}

static uint64_t crc32a(struct slice bytes, const struct hash_secret *unused)
{
    uint32_t remainder = UINT32_MAX;
    for (size_t index = 0; index < bytes.length; index++)
        remainder =
            remainder >> 8 ^ crc_table[(remainder ^ (unsigned char)bytes.data[index]) & 0xff];
    return ~remainder;
}

static uint64_t crc32_short(struct slice bytes, const struct hash_secret *unused)
{
    return crc32a(bytes, NULL) >> 16 & 0x7fff;
}

static uint64_t one_at_a_time(struct slice bytes, const struct hash_secret *unused)
{
    uint32_t hash = 0;
    for (size_t index = 0; index < bytes.length; index++) {
        hash = (hash + widened(bytes.data[index])) * 1025;
        hash ^= hash >> 6;
    }
    hash *= 9;
    return (uint32_t)((hash ^ hash >> 11) * 32769);
}

static pthread_key_t siphash_key;

static void free_siphash_context(void *context)
{
    EVP_MAC_CTX_free(context);
}

static void create_siphash_key(void)
{
    pthread_key_create(&siphash_key, free_siphash_context);
}

/* Each thread has its own context, so that hashing a key allocates nothing. */
static EVP_MAC_CTX *siphash_context(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, create_siphash_key);
    EVP_MAC_CTX *context = pthread_getspecific(siphash_key);
    if (context != NULL)
        return context;
    EVP_MAC *algorithm = memory_check(EVP_MAC_fetch(NULL, "SIPHASH", NULL));
    context = memory_check(EVP_MAC_CTX_new(algorithm));
    EVP_MAC_free(algorithm);
    size_t size = sizeof(uint64_t);
    EVP_MAC_CTX_set_params(
        context, (OSSL_PARAM[]){OSSL_PARAM_size_t(OSSL_MAC_PARAM_SIZE, &size), OSSL_PARAM_END});
    pthread_setspecific(siphash_key, context);
    return context;
}

static uint64_t siphash(struct slice bytes, const struct hash_secret *secret)
{
    EVP_MAC_CTX *context = siphash_context();
    uint64_t hash;
    size_t length;
    if (!EVP_MAC_init(context, secret->bytes, sizeof secret->bytes, NULL) ||
        !EVP_MAC_update(context, (const unsigned char *)bytes.data, bytes.length) ||
        !EVP_MAC_final(context, (unsigned char *)&hash, &length, sizeof hash))
        abort();
    return le64toh(hash);
}

/* This is MurmurHash64A with mcrouter's seed. */
static uint64_t murmur64a(struct slice bytes, const struct hash_secret *unused)
{
    const uint64_t factor = UINT64_C(0xc6a4a7935bd1e995);
    uint64_t hash = UINT64_C(4193360111) ^ bytes.length * factor, word;
    for (; bytes.length >= sizeof word; bytes = slice_after(bytes, sizeof word)) {
        memcpy(&word, bytes.data, sizeof word);
        word = le64toh(word) * factor;
        hash = (hash ^ (word ^ word >> 47) * factor) * factor;
    }
    if (bytes.length > 0) {
        word = 0;
        memcpy(&word, bytes.data, bytes.length);
        hash = (hash ^ le64toh(word)) * factor;
    }
    hash = (hash ^ hash >> 47) * factor;
    return hash ^ hash >> 47;
}

const struct hash_function hash_functions[] = {
    [HASH_XXH3] = {"xxh3", 64, xxh3},
    [HASH_MURMUR3] = {"murmur3", 32, murmur3},
    [HASH_MURMUR] = {"murmur", 32, murmur},
    [HASH_MD5] = {"md5", 32, md5},
    [HASH_SHA1] = {"sha1", 32, sha1},
    [HASH_FNV1A_64] = {"fnv1a_64", 32, fnv1a_64},
    [HASH_CRC32] = {"crc32", 15, crc32_short},
    [HASH_CRC32A] = {"crc32a", 32, crc32a},
    [HASH_ONE_AT_A_TIME] = {"one_at_a_time", 32, one_at_a_time},
    [HASH_SIPHASH] = {"siphash", 64, siphash},
    [HASH_CRC16] = {"crc16", 32, crc16},
    [HASH_FNV1_64] = {"fnv1_64", 32, fnv1_64},
    [HASH_FNV1_32] = {"fnv1_32", 32, fnv1_32},
    [HASH_FNV1A_32] = {"fnv1a_32", 32, fnv1a_32},
    [HASH_HSIEH] = {"hsieh", 32, hsieh},
    [HASH_JENKINS] = {"jenkins", 32, jenkins},
    [HASH_MURMUR64A] = {"murmur64a", 64, murmur64a},
};
