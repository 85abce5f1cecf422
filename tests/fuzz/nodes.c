/* Any reply to `config get cluster` is refused, or lists only nodes that a pool can have. */
#include "fuzz.h"

#include "base/memory.h"
#include "config/lists.h"
#include "protocol/node_list.h"

static void check_nodes(struct node_list list)
{
    struct address address;
    struct problem problem = {0};
    size_t count = 0;
    for (struct endpoint ip; node_list_take(&list.nodes, &address, &ip); count++) {
        struct server_list servers = {0};
        assert(lists_add_server(&servers, slice_of(address.text), &problem));
        assert(address_equal(&servers.items->address, &address) && servers.items->name == NULL);
        assert(address.kind != ADDRESS_UNIX && address.port != 0);
        assert(ip.length == 0 || address_of_endpoint(&ip).port == address.port);
        free(servers.items);
    }
    assert(count == list.count && count > 0);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct slice input = {(const char *)data, size};
    struct node_list list;
    struct problem problem;
    if (node_list_parse(input, &list, &problem) != NODE_LIST_VALID)
        return 0;
    check_nodes(list);
    /* The same reply, cut anywhere before its end, must not pass for a shorter list. */
    size_t whole = (size_t)(slice_end(list.nodes) - input.data) + strlen("\n\r\nEND\r\n");
    for (input.length = 0; input.length < whole; input.length++)
        assert(node_list_parse(input, &list, &problem) == NODE_LIST_INCOMPLETE);
    return 0;
}
