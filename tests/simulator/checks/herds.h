/*
 * The load and the check of `miss_wait`. Again and again a key is deleted, and a *herd* of clients
 * on all proxies reads it at once. While the key's servers and the proxies are well:
 *
 * - If whoever misses stores a value in time, only one misses, and the others soon have that value.
 * - If nobody does, all have their miss by `miss_wait`, and the next herd does not wait at all.
 * - The client that has missed does not wait when it reads the key again.
 */
#pragma once

/* Both do nothing unless the plan has `miss_wait`. */
void herds_start(void);
void herds_stop(void);
