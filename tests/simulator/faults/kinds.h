/* The kinds of fault. Each may find that it cannot happen just now, and then does nothing. */
#pragma once

#include "simulator/faults/fault.h"

/* server_faults.c */
fault_kind fault_server_death, fault_server_freeze, fault_server_cut, fault_server_flap,
    fault_server_move, fault_zone_loss, fault_node_reboot, fault_eviction, fault_crowding,
    fault_move_to_disk;

/* link_faults.c */
fault_kind fault_link_cut, fault_link_slow, fault_link_reset, fault_crossed_cuts, fault_clogging,
    fault_isolation, fault_dns_outage;

/* proxy_faults.c */
fault_kind fault_proxy_death, fault_proxy_stop, fault_proxy_pause, fault_proxy_suspend,
    fault_thread_pause, fault_control_pause;

/* operator.c */
fault_kind fault_reload, fault_odd_list, fault_resize, fault_replacement;

/* Gives the server a new address. The caller accounts for the outage, and updates the directory. */
void fault_move_server(size_t server, bool restarts);

/* Whether a server would evict that item of its own accord. A key lock is always too fresh. */
bool fault_may_evict(struct slice key);

/* Whether the server may lose that item now. The last witness must keep its copy of the record. */
bool fault_claim_item(size_t server, struct slice key);
