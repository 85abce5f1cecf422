#include "simulator/world/keys.h"

#include <stdio.h>

#include "base/decimal.h"
#include "simulator/kernel/time.h"
#include "simulator/world/rings.h"

#define LOCKS_AND_COUNTERS 6
#define COMPUTED_KEYS 12
#define PROBES_FOR_A_SERVER 40

static const char letters[KEY_KINDS] = {'r', 'c', 's', 's', 'n', 'f', 'p'};
static struct key *keys[KEY_KINDS];
static struct operation **operations;
static size_t operation_count;
static const struct operation *last_flush;

size_t keys_count(enum key_kind kind)
{
    return kind == KEY_REGISTER   ? plan.registers
           : kind == KEY_CONSTANT ? plan.constants
           : kind == KEY_COMPUTED ? COMPUTED_KEYS * plan_has(TOGGLE(MISS_WAIT))
           : kind == KEY_PROBE    ? PROBES_FOR_A_SERVER * plan.listed_servers
                                  : LOCKS_AND_COUNTERS;
}

void keys_init(void)
{
    for (enum key_kind kind = 0; kind < KEY_KINDS; kind++) {
        keys[kind] = allocate(keys_count(kind), sizeof *keys[kind]);
        KEYS_EACH (key, kind) {
            *key = (struct key){.kind = kind, .number = (size_t)(key - keys[kind])};
            snprintf(key->name, sizeof key->name, "%c%04u%s", letters[kind],
                     (unsigned)key->number % 100000, kind == KEY_LOCK ? ".lock" : "");
        }
    }
    keys_follow_rings();
}

struct key *key_at(enum key_kind kind, size_t number)
{
    return &keys[kind][number];
}

struct key *key_find(struct slice name)
{
    const char *letter = name.length > 0 ? memchr(letters, name.data[0], KEY_KINDS) : NULL;
    uint64_t number;
    struct slice rest = slice_after(name, letter != NULL);
    if (letter == NULL || !decimal_take(&rest, &number))
        return NULL;
    enum key_kind kind = letter - letters;
    kind = kind == KEY_LOCK && rest.length == 0 ? KEY_SESSION : kind;
    return number < keys_count(kind) ? key_at(kind, number) : NULL;
}

struct server_set key_servers(struct key *key)
{
    if (key->rings_version == rings_version())
        return key->servers;
    key->rings_version = rings_version();
    /*
     * While servers vanish from DNS, each proxy passes through lists of its own. And a hand-back
     * makes any stand-in a former owner.
     */
    key->servers =
        (plan.source >= SOURCE_DISCOVER && rings_in_play(1) != NULL) || plan_has(TOGGLE(HAND_BACK))
            ? rings_any_members()
            : (struct server_set){0};
    const struct ring *ring;
    for (size_t index = 0; (ring = rings_in_play(index)) != NULL; index++)
        key->servers = set_union(key->servers, ring_replicas(ring, slice_of(key->name)));
    key->past_servers = set_union(key->past_servers, key->servers);
    return key->servers;
}

struct server_set key_past_servers(struct key *key)
{
    return set_union(key_servers(key), key->past_servers);
}

void keys_follow_rings(void)
{
    for (enum key_kind kind = 0; kind < KEY_PROBE; kind++) {
        KEYS_EACH (key, kind)
            key_servers(key);
    }
}

void key_note_event(struct key *key, size_t server, size_t proxy, struct slice verb,
                    struct slice value)
{
    struct item_event event = {time_now(), server, proxy};
    char *out = slice_put(event.text, (struct slice){verb.data, MIN(verb.length, 12)});
    if (value.length > 0)
        slice_put(slice_put(out, SLICE(" ")), (struct slice){value.data, MIN(value.length, 20)});
    APPEND(key->events, key->event_count, event);
}

/* Operations */

struct operation *operation_create(enum operation_kind kind, struct key *key)
{
    struct operation *operation = allocate(1, sizeof *operation);
    *operation = (struct operation){operation_count + 1, kind, key, .start = NEVER, .end = NEVER};
    APPEND(operations, operation_count, operation);
    return operation;
}

struct operation *operation_find(uint64_t id)
{
    return id > 0 && id <= operation_count ? operations[id - 1] : NULL;
}

void operation_note_sending(struct operation *operation)
{
    const struct operation *before = operation_find(operation->id - 1);
    if (operation->kind == OPERATION_FLUSH)
        last_flush = operation;
    if (operation->key == NULL)
        return;
    operation->follows = operation->key->last_set;
    if (operation->kind >= OPERATION_GAT)
        operation->is_alone = operation->key->writes_running++ == 0;
    if (operation->kind == OPERATION_SET && operation->start == time_now() &&
        (before == NULL || before->pipeline != operation->pipeline))
        operation->key->last_set = operation;
    if (operation->kind == OPERATION_DELETE)
        operation->key->deletes_running++;
}

void operation_note_reply(const struct operation *operation)
{
    if (operation->key != NULL && operation->kind >= OPERATION_GAT)
        operation->key->writes_running--;
}

bool operation_flush_since(uint64_t time)
{
    return last_flush != NULL && last_flush->end >= time;
}

const char *operation_verb(enum operation_kind kind)
{
    static const char *const verbs[] = {"get", "gets",   "mg",   "gat",      "touch",
                                        "set", "ms",     "add",  "replace",  "append",
                                        "cas", "delete", "incr", "flush_all"};
    return verbs[kind];
}

bool operation_precedes(const struct operation *first, const struct operation *second)
{
    return first->end != NEVER && !first->is_exempt &&
           (first->pipeline == second->pipeline ? first->id < second->id
                                                : first->end < second->start);
}

struct operation *value_take_write(struct slice *value)
{
    uint64_t id;
    if (value->length < 3 || (value->data[0] != '[' && value->data[0] != '<'))
        return NULL;
    struct slice rest = slice_after(*value, 1);
    struct operation *write = decimal_take(&rest, &id) ? operation_find(id) : NULL;
    if (write == NULL || rest.length <= write->padding)
        return NULL;
    *value = slice_after(rest, 1 + write->padding);
    return write;
}
