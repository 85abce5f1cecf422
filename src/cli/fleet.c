/* `mcring fleet` and its commands: status, pause and resume, and force, which is in cli/force.h. */
#include <stdlib.h>
#include <unistd.h>

#include "admin/fleet_json.h"
#include "admin/fleet_report.h"
#include "base/quantity.h"
#include "cli/cli.h"
#include "cli/force.h"
#include "cli/visit.h"
#include "steering/pause.h"

#define DEFAULT_PAUSE_MS HOUR_MS

struct wishes {
    struct visit visit;
    bool (*act)(struct visit *visit, struct fleets *fleets); /* It runs once all are joined. */
    const char *path;
    bool is_json;
    bool has_proxy_options; /* They say how to reach a running proxy. */
    uint64_t pause;         /* In milliseconds. */
    uint64_t began;
};

static bool act_on_all(struct visit *visit, struct fleets *fleets)
{
    bool has_joined = true, has_failed = false;
    LIST_EACH (node, &fleets->list) {
        has_failed |= visit_fails(visit, fleet_at(node));
        has_joined &= fleet_at(node)->has_served;
    }
    const struct wishes *wishes = CONTAINER_OF(visit, struct wishes, visit);
    return has_failed || (has_joined && wishes->act(visit, fleets));
}

static bool show_status(struct visit *visit, struct fleets *fleets)
{
    struct wishes *wishes = CONTAINER_OF(visit, struct wishes, visit);
    if (wishes->began == 0) {
        wishes->began = clock_milliseconds();
        fleet_views_ask(fleets);
    }
    if (!fleet_views_are_ready(fleets) &&
        clock_milliseconds() - wishes->began < ROLL_CALL_LONGEST_MS)
        return false;
    struct fleet_views views = fleet_views_take(fleets);
    (wishes->is_json ? fleet_json_write : fleet_report_write)(stdout, &views);
    visit->status = views.health == HEALTH_HEALTHY ? EXIT_SUCCESS : EXIT_FAILURE;
    fleet_views_free(&views);
    return true;
}

/* It returns once every proxy has read the record, so that the operator can rely on the result. */
static bool set_pause(struct visit *visit, struct fleets *fleets)
{
    struct wishes *wishes = CONTAINER_OF(visit, struct wishes, visit);
    uint64_t now = clock_milliseconds();
    bool is_first = wishes->began == 0;
    LIST_EACH (node, &fleets->list) {
        struct fleet *fleet = fleet_at(node);
        if (is_first)
            pause_set(fleet, wishes->pause);
        if (fleet->must_publish || !fleet->is_stored)
            wishes->began = now;
    }
    if (now - wishes->began < FLEET_NOTICE_MS)
        return false;
    LIST_EACH (node, &fleets->list) {
        if (wishes->pause > 0)
            printf("fleet %s: background moves are paused for %s, or until mcring fleet resume\n",
                   fleet_name(fleet_at(node)),
                   quantity_format(QUANTITY_DURATION, wishes->pause).text);
        else
            printf("fleet %s: background moves go on\n", fleet_name(fleet_at(node)));
    }
    return true;
}

static void read_options(int count, char **arguments, struct wishes *wishes)
{
    static const struct quantity_range pauses = {QUANTITY_DURATION, SECOND_MS, LONGEST_PAUSE_MS};
    static const struct option options[] = {OPTION_CONFIG,
                                            {"json", no_argument, NULL, 'j'},
                                            {"for", required_argument, NULL, 'f'},
                                            {"tls", no_argument, NULL, 'p'},
                                            {"tls-cert", required_argument, NULL, 'p'},
                                            {"auth-file", required_argument, NULL, 'p'},
                                            OPTIONS_END};
    struct problem problem;
    for (int option; (option = cli_option(count, arguments, options)) != -1;) {
        wishes->path = option == 'c' ? optarg : wishes->path;
        wishes->is_json |= option == 'j';
        wishes->has_proxy_options |= option == 'p';
        if (option == 'f' && !quantity_parse(slice_of(optarg), &pauses, &wishes->pause, &problem))
            exit(cli_misuse("--for: %s", problem.text));
    }
}

/* The image names a file even where flags configure the proxy, and then only that knows its fleet.
 */
static bool environment_has_fleet(void)
{
    const char *path = cli_default_config();
    return path != NULL ? access(path, R_OK) == 0
                        : cli_variables_give_servers() && cli_variable("MCRING_FLEET") != NULL;
}

int fleet_main(int count, char **arguments)
{
    struct wishes wishes = {.visit = {.only_looks = true, .attend = act_on_all}};
    read_options(count, arguments, &wishes);
    const char *command = optind < count ? arguments[optind] : "";
    bool names_proxy = count - optind > 1 || wishes.has_proxy_options;
    bool has_config = wishes.path != NULL || environment_has_fleet();
    bool is_plain = !names_proxy && !wishes.is_json;
    if (strcmp(command, "status") == 0 && wishes.pause == 0 && count - optind <= 2 &&
        !(names_proxy && wishes.path != NULL)) {
        wishes.act = show_status;
        return names_proxy || !has_config ? status_of_fleet_main(count, arguments)
                                          : visit_run(&wishes.visit, wishes.path);
    }
    if (strcmp(command, "force") == 0 && is_plain && wishes.pause == 0)
        return force_run(wishes.path);
    if (strcmp(command, "pause") == 0 && is_plain)
        wishes.pause = wishes.pause != 0 ? wishes.pause : DEFAULT_PAUSE_MS;
    else if (strcmp(command, "resume") != 0 || !is_plain || wishes.pause != 0)
        return cli_misuse("usage: mcring fleet status [-c FILE | ADDR] [--json]\n"
                          "               mcring fleet force -c FILE\n"
                          "               mcring fleet pause -c FILE [--for TIME]\n"
                          "               mcring fleet resume -c FILE");
    wishes.act = set_pause;
    return visit_run(&wishes.visit, wishes.path);
}
