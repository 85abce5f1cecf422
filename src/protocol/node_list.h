/*
 * Reads the reply to `config get cluster`, with which ElastiCache and Memorystore list their nodes.
 * It is pure, so any thread may use it, and it treats the reply as hostile. A list points into it.
 *
 *     CONFIG cluster 0 LENGTH\r\n
 *     VERSION\n
 *     HOST|IP|PORT HOST|IP|PORT\n      LENGTH covers these two lines, and an IP may be empty
 *     \r\nEND\r\n
 */
#pragma once

#include "net/address.h"

#define NODE_LIST_QUESTION "config get cluster\r\n"
#define NODE_LIST_LONGEST_BODY (512 * 1024)
#define NODE_LIST_MOST_NODES 4096

struct node_list {
    uint64_t version;
    size_t count;
    struct slice nodes;
};

enum node_list_status {
    NODE_LIST_INCOMPLETE,
    NODE_LIST_VALID, /* It has at least one node, and all are well formed. */
    NODE_LIST_INVALID,
};

/* `problem` is set for an invalid one. A reply that is too long is invalid before it has come. */
enum node_list_status node_list_parse(struct slice input, struct node_list *list,
                                      struct problem *problem);

/* Removes the next node from `nodes`. `ip` gets length 0 if it has none. */
bool node_list_take(struct slice *nodes, struct address *address, struct endpoint *ip);
