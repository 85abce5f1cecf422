/* Any file gives either an error with a line number, or a configuration that places keys. */
#include "fuzz.h"

#include "config/load.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct problem problem;
    struct users users = {0};
    if (users_parse(&users, (struct slice){(const char *)data, size}, true, &problem))
        assert(users_include(&users, slice_of(users.first)));
    users_free(&users);
    struct config *config = config_parse((struct slice){(const char *)data, size}, "f",
                                         &(struct config_context){0}, &problem);
    if (config == NULL) {
        assert(problem.text[0] == 'f' && problem.text[2] >= '1' && problem.text[2] <= '9');
        return 0;
    }
    for (size_t index = 0; index < config->pool_count; index++) {
        const struct pool_config *pool = &config->pools[index];
        if (pool->placement == NULL)
            continue;
        uint16_t list[PLACEMENT_MOST_MEMBERS];
        size_t count = placement_list(pool->placement, SLICE("key"), list, PLACEMENT_MOST_MEMBERS);
        assert(count == pool->servers.count);
        assert(list[0] == placement_owner(pool->placement, SLICE("key")));
    }
    assert(config_pool_of(config, SCOPE_SHARED, SLICE("key")) < config->pool_count);
    config_free(config);
    return 0;
}
