#include "base/version.h"

/* The Makefile defines COMMIT for this file alone, so that a new commit rebuilds little. */
#ifdef COMMIT
const char version_commit[] = COMMIT;
const char version_line[] = "mcring " MCRING_VERSION " (commit " COMMIT ")";
#else
const char version_commit[] = "";
const char version_line[] = "mcring " MCRING_VERSION;
#endif
