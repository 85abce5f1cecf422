#include "daemon/notify.h"

#include <inttypes.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"

static void notify(const char *message)
{
    const char *path = getenv("NOTIFY_SOCKET");
    struct sockaddr_un address = {AF_UNIX};
    if (path == NULL || (path[0] != '/' && path[0] != '@') ||
        strlen(path) > sizeof address.sun_path)
        return;
    slice_put(address.sun_path, slice_of(path));
    /* An @ stands for the NUL of an abstract name. */
    address.sun_path[0] = path[0] == '/' ? '/' : '\0';
    int descriptor = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (descriptor < 0 ||
        sendto(descriptor, message, strlen(message), MSG_NOSIGNAL, (struct sockaddr *)&address,
               (socklen_t)(offsetof(struct sockaddr_un, sun_path) + strlen(path))) < 0)
        log_warning("cannot notify the service manager: %m");
    if (descriptor >= 0)
        close(descriptor);
}

void notify_ready(void)
{
    notify("READY=1");
}

void notify_reloading(void)
{
    char message[64];
    snprintf(message, sizeof message, "RELOADING=1\nMONOTONIC_USEC=%" PRIu64,
             clock_nanoseconds() / 1000);
    notify(message);
}

void notify_stopping(void)
{
    notify("STOPPING=1");
}
