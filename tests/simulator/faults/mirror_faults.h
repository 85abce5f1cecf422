/* The faults of a mirror's servers and of the links to them. They overlap with all the others. */
#pragma once

#include <stdbool.h>

/*
 * Both do nothing unless the plan has a mirror. The first begins with a quiet time, and the second
 * returns once all faults are mended.
 */
void mirror_faults_start(void);
void mirror_faults_stop(void);

/* Whether a server of the mirror has lost its items. */
bool mirror_faults_have_killed(void);
