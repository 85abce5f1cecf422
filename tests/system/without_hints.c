/* Linked over hints_add() to make a broken build, which the chaos test must catch. */
#include "cluster/hints.h"

void ignore_hint(struct hints *hints, struct hint hint) __asm__("__wrap_hints_add");

void ignore_hint(struct hints *hints, struct hint hint)
{
}
