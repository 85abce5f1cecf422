/*
 * The memory that one process has allocated. It is counted for the check of bounds, and freed when
 * the process is killed. A zeroed account is empty.
 */
#pragma once

#include <stddef.h>

struct memory_account {
    struct allocation *slots;
    size_t slot_count;
    size_t count;
    size_t bytes;
};

void memory_account_free_all(struct memory_account *account);
