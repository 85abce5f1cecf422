/* Any DNS message is refused with a reason, or gives only targets that a pool can have. */
#include "fuzz.h"

#include "base/memory.h"
#include "config/lists.h"
#include "net/dns.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct dns_answer answer = {0};
    struct problem problem = {0};
    dns_read_services((struct slice){(const char *)data, size}, &answer);
    assert(answer.count > 0 || answer.problem.text[0] != '\0');
    ARRAY_EACH (record, answer.records, answer.count) {
        struct server_list servers = {0};
        assert(lists_add_server(&servers, slice_of(record->address.text), &problem));
        assert(address_equal(&servers.items->address, &record->address));
        assert(record->address.kind != ADDRESS_UNIX && record->address.port != 0);
        assert(record->endpoint.length == 0 ||
               address_of_endpoint(&record->endpoint).port == record->address.port);
        free(servers.items);
    }
    free(answer.records);
    return 0;
}
