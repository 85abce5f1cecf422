#include "backend/send_queue.h"

#define MOST_READS_OVERTAKEN 128

void send_queue_init(struct send_queue *queue)
{
    message_queue_init(&queue->messages);
    queue->reads = NULL;
}

/* Only the order of commands on one key matters. */
static bool overtake_reads(struct send_queue *queue, struct message *message)
{
    if (queue->reads == NULL || queue->read_count > MOST_READS_OVERTAKEN ||
        message->key.length == 0)
        return false;
    for (const struct message *read = *queue->reads; read != NULL; read = read->next) {
        if (slice_equal(read->key, message->key))
            return false;
    }
    message->next = *queue->reads;
    *queue->reads = message;
    queue->reads = &message->next;
    return true;
}

void send_queue_add(struct send_queue *queue, struct message *message)
{
    message->stream_end = UINT64_MAX;
    if (message->traits & TRAIT_PURE) {
        if (queue->reads == NULL) {
            queue->reads = queue->messages.end;
            queue->read_count = 0;
        }
        queue->read_count++;
        message_queue_push(&queue->messages, message);
    } else if (!overtake_reads(queue, message)) {
        queue->reads = NULL;
        message_queue_push(&queue->messages, message);
    }
}

struct message *send_queue_pop(struct send_queue *queue)
{
    queue->reads = NULL;
    return message_queue_pop(&queue->messages);
}

void send_queue_add_in_front(struct send_queue *queue, struct message_queue *older)
{
    struct message_queue *messages = &queue->messages;
    for (struct message *message = older->first; message != NULL; message = message->next)
        message->stream_end = UINT64_MAX;
    *older->end = messages->first;
    messages->end = messages->first != NULL ? messages->end : older->end;
    messages->first = older->first;
    queue->reads = NULL;
    message_queue_init(older);
}

static bool can_share_line(const struct message *first, const struct message *next)
{
    return next != NULL && first->verb == next->verb && first->exptime == next->exptime &&
           first->lifetime_cap == next->lifetime_cap && (first->resends | next->resends) == 0;
}

void send_queue_write_retrievals(struct send_queue *queue, struct buffer *output,
                                 struct blocks *blocks, uint64_t sent,
                                 struct message_queue *written)
{
    char *line = buffer_reserve(output, blocks, COMMAND_LINE_LIMIT);
    const struct message *first = queue->messages.first;
    /* memcached limits the length of every line but those of get and gets. */
    size_t limit = first->traits & TRAIT_WRITES ? SHORT_LINE_LIMIT : COMMAND_LINE_LIMIT;
    const char *full = line + limit - KEY_MAX_LENGTH - 3;
    queue->reads = NULL;
    for (char *out = message_put_retrieval(line, first);;) {
        struct message *message = message_queue_pop(&queue->messages);
        const struct message *next = queue->messages.first;
        message->ends_line = out > full || !can_share_line(first, next);
        message->shares_line = message != first || !message->ends_line;
        buffer_commit(output, message->ends_line ? slice_put(out, SLICE("\r\n")) : out);
        message->stream_end = sent + buffer_length(output);
        message_queue_push(written, message);
        if (message->ends_line)
            return;
        out = token_put(out, next->key);
    }
}
