#include "daemon/file_watch.h"

#include <fcntl.h>
#include <limits.h>
#include <stdalign.h>
#include <stdlib.h>
#include <sys/inotify.h>
#include <unistd.h>

#include "base/log.h"

#define POLL_MS 250
#define QUIET_POLLS 4

static void read_events(struct file_watch *watch, const char *name)
{
    alignas(struct inotify_event) char events[4096];
    for (ssize_t length; (length = read(watch->notifier, events, sizeof events)) > 0;) {
        for (const char *next = events; next < events + length;) {
            const struct inotify_event *event = (const void *)next;
            if (event->wd == watch->directory && event->len > 0 && strcmp(event->name, name) == 0)
                watch->is_being_written = event->mask & IN_MODIFY;
            next += sizeof *event + event->len;
        }
    }
}

/* The directory is looked up each time, because a link on the way may have been swapped. */
static void follow_writers(struct file_watch *watch)
{
    char path[PATH_MAX];
    if (watch->notifier < 0 || realpath(watch->path, path) == NULL)
        return;
    char *slash = strrchr(path, '/');
    *slash = '\0';
    int directory = inotify_add_watch(watch->notifier, slash == path ? "/" : path,
                                      IN_MODIFY | IN_CLOSE_WRITE | IN_MOVED_TO | IN_DELETE);
    if (directory != watch->directory) {
        inotify_rm_watch(watch->notifier, watch->directory);
        watch->directory = directory;
        watch->is_being_written = false;
    }
    read_events(watch, slash + 1);
}

/* A writer that died leaves a file that is closed and quiet, but rarely at the end of a line. */
static bool stops_in_mid_line(const struct file_watch *watch)
{
    char last = '\n';
    int descriptor = open(watch->path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    bool has_last = descriptor >= 0 && pread(descriptor, &last, 1, watch->seen.size - 1) == 1;
    if (descriptor >= 0)
        close(descriptor);
    return has_last && last != '\n' && last != '\r' && last != '\0';
}

static void on_poll(struct timer *timer)
{
    struct file_watch *watch = CONTAINER_OF(timer, struct file_watch, poll);
    struct file_stamp stamp = file_stamp(watch->path);
    follow_writers(watch);
    bool is_quiet = file_stamp_equal(stamp, watch->seen) && !watch->is_being_written;
    watch->quiet_polls = is_quiet ? watch->quiet_polls + 1 : 0;
    watch->seen = stamp;
    timer_start(timer, POLL_MS);
    if (watch->quiet_polls < QUIET_POLLS || file_stamp_equal(stamp, watch->handled))
        return;
    if (stamp.inode == watch->handled.inode && stops_in_mid_line(watch)) {
        log_warning("%s was rewritten and stops in the middle of a line, so it may be unfinished; "
                    "end it with a newline, or send SIGHUP",
                    watch->path);
        watch->handled = stamp;
    } else {
        watch->changed(watch);
    }
}

void file_watch_init(struct file_watch *watch, struct loop *loop, const char *path,
                     void (*changed)(struct file_watch *watch))
{
    *watch = (struct file_watch){.path = path, .changed = changed, .notifier = -1};
    timer_init(&watch->poll, loop, on_poll);
}

void file_watch_set(struct file_watch *watch, bool on)
{
    if (on == timer_is_running(&watch->poll))
        return;
    if (!on) {
        timer_stop(&watch->poll);
        if (watch->notifier >= 0)
            close(watch->notifier);
        watch->notifier = -1;
        return;
    }
    watch->directory = -1;
    watch->notifier = inotify_init1(IN_NONBLOCK | IN_CLOEXEC);
    if (watch->notifier < 0)
        log_warning("watch cannot tell whether a writer still has %s open (inotify: %m); replace "
                    "the file by renaming",
                    watch->path);
    follow_writers(watch);
    timer_start(&watch->poll, POLL_MS);
}
