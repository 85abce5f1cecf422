/*
 * Tells a service manager how the proxy is doing, if NOTIFY_SOCKET names one. The control thread
 * calls it. The protocol is one datagram, so it is not worth the libraries that libsystemd brings.
 */
#pragma once

void notify_ready(void);

/* notify_ready() must follow, also if the reload fails. */
void notify_reloading(void);
void notify_stopping(void);
