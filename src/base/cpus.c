#include "base/cpus.h"

#include <limits.h>
#include <sched.h>
#include <stdio.h>

#include "base/decimal.h"

/* Reads up to two numbers from a file. Words such as "max" and "-1" leave them at 0. */
static void read_numbers(const char *directory, const char *name, uint64_t numbers[2])
{
    char path[PATH_MAX + 32];
    char line[64];
    snprintf(path, sizeof path, "%s/%s", directory, name);
    numbers[0] = numbers[1] = 0;
    FILE *file = fopen(path, "re");
    if (file == NULL)
        return;
    if (fgets(line, sizeof line, file) != NULL) {
        struct slice text = slice_of(line);
        if (decimal_take(&text, &numbers[0]) && text.length > 0) {
            text = slice_after(text, 1);
            decimal_take(&text, &numbers[1]);
        }
    }
    fclose(file);
}

static unsigned quota_in(const char *directory)
{
    uint64_t limit[2];
    read_numbers(directory, "cpu.max", limit);
    if (limit[0] == 0) {
        uint64_t period[2];
        read_numbers(directory, "cpu.cfs_quota_us", limit);
        read_numbers(directory, "cpu.cfs_period_us", period);
        limit[1] = period[0];
    }
    return limit[1] > 0 ? (unsigned)((limit[0] + limit[1] - 1) / limit[1]) : 0;
}

static unsigned tighter(unsigned left, unsigned right)
{
    return left == 0 || (right != 0 && right < left) ? right : left;
}

unsigned cpus_quota(const char *root, const char *path)
{
    char directory[PATH_MAX];
    snprintf(directory, sizeof directory, "%s%s", root, path);
    unsigned quota = quota_in(directory);
    for (char *slash; (slash = strrchr(directory + strlen(root), '/')) != NULL;) {
        *slash = '\0';
        quota = tighter(quota, quota_in(directory));
    }
    return quota;
}

static unsigned own_quota(void)
{
    FILE *file = fopen("/proc/self/cgroup", "re");
    if (file == NULL)
        return 0;
    unsigned quota = 0;
    for (char line[1024]; fgets(line, sizeof line, file) != NULL;) {
        line[strcspn(line, "\n")] = '\0';
        const char *path = strchr(line, '/');
        if (path != NULL && strncmp(line, "0::", 3) == 0)
            quota = tighter(quota, cpus_quota("/sys/fs/cgroup", path));
        else if (path != NULL && (strstr(line, ":cpu,") != NULL || strstr(line, "cpu:") != NULL))
            quota = tighter(quota, cpus_quota("/sys/fs/cgroup/cpu", path));
    }
    fclose(file);
    return quota;
}

unsigned cpus_available(void)
{
    cpu_set_t allowed;
    unsigned count = 1;
    if (sched_getaffinity(0, sizeof allowed, &allowed) == 0)
        count = (unsigned)CPU_COUNT(&allowed);
    return tighter(count, own_quota());
}
