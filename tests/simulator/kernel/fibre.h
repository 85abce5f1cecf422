/*
 * A fibre is a function with a stack of its own, which runs until it yields. Only code outside any
 * fibre resumes one. The creator owns a fibre, and may destroy it at any point where it has
 * yielded.
 */
#pragma once

#include <stdbool.h>

/* It does not run until it is resumed. */
struct fibre *fibre_create(void (*run)(void *context), void *context);

/* Returns whether the fibre's function has returned. */
bool fibre_resume(struct fibre *fibre);
void fibre_yield(void);
void fibre_destroy(struct fibre *fibre);
