#include "cli/shares.h"

#include <math.h>

#define WIDTH 860
#define CENTER 190
#define PANEL_HEIGHT 410
#define ROW_HEIGHT 22
#define PARTS 1440

static void put_text(FILE *out, const char *text)
{
    for (; *text != '\0'; text++) {
        if (strchr("<>&\"", *text) != NULL)
            fprintf(out, "&#%d;", *text);
        else
            fputc(*text, out);
    }
}

/* Steps of the golden angle keep neighbours apart however many there are. */
static void put_colour(FILE *out, size_t server)
{
    fprintf(out, "hsl(%zu,60%%,%d%%)", (210 + server * 275 / 2) % 360, server / 8 % 2 ? 38 : 55);
}

/* `from` and `to` are fractions of a turn, clockwise from the top. */
static void put_arc(FILE *out, size_t server, double from, double to, int radius, int width)
{
    fputs("<path d=\"M", out);
    for (int point = 0; point <= 2; point++) {
        double angle = (from + (to - from) * point / 2) * 2 * M_PI;
        if (point > 0)
            fprintf(out, "A%d %d 0 0 1 ", radius, radius);
        fprintf(out, "%.2f %.2f", CENTER + radius * sin(angle), 30 + CENTER - radius * cos(angle));
    }
    fprintf(out, "\" fill=\"none\" stroke-width=\"%d\" stroke=\"", width);
    put_colour(out, server);
    fputs("\"/>\n", out);
}

static void draw_ring(FILE *out, const struct placement *placement)
{
    for (uint32_t start = 0, end; start < PARTS; start = end) {
        size_t owner = placement_owner_of_part(placement, start, PARTS);
        for (end = start + 1;
             end < PARTS && placement_owner_of_part(placement, end, PARTS) == owner;)
            end++;
        put_arc(out, owner, (double)start / PARTS, (double)end / PARTS, 155, 34);
    }
}

static void draw_server(FILE *out, const struct shares *shares, size_t index)
{
    const struct server_config *server = &shares->pool->servers.items[index];
    size_t y = 70 + ROW_HEIGHT * index;
    fprintf(out, "<rect x=\"400\" y=\"%zu\" width=\"14\" height=\"14\" fill=\"", y - 12);
    put_colour(out, index);
    fprintf(
        out,
        "\"/><text x=\"472\" y=\"%zu\" text-anchor=\"end\">%.2f%%</text><text x=\"484\" y=\"%zu\">",
        y, 100 * shares_of(shares, index), y);
    put_text(out, server->address.text);
    if (server->name != NULL) {
        fputs(" ", out);
        put_text(out, server->name);
    }
    fputs("</text>\n", out);
}

static void draw_pool(FILE *out, const struct shares *shares)
{
    const struct pool_config *pool = shares->pool;
    fprintf(out,
            "<text x=\"18\" y=\"28\"><tspan font-weight=\"bold\">pool %s, %s.</tspan> Outer ring: "
            "the owners of "
            "%d evenly spaced hashes. Inner ring: shares.</text>\n",
            pool->name, schemes[pool->scheme].name, PARTS);
    draw_ring(out, pool->placement);
    double from = 0;
    for (size_t index = 0; index < pool->servers.count; index++) {
        double to = from + shares_of(shares, index);
        put_arc(out, index, from, to, 95, 56);
        draw_server(out, shares, index);
        from = to;
    }
}

static size_t height_of(const struct shares *shares)
{
    size_t legend = 70 + ROW_HEIGHT * shares->pool->servers.count;
    return legend > PANEL_HEIGHT ? legend : PANEL_HEIGHT;
}

void shares_draw(FILE *out, const struct shares *pools, size_t count)
{
    size_t height = 0;
    for (size_t index = 0; index < count; index++)
        height += height_of(&pools[index]);
    fprintf(out,
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%zu\" viewBox=\"0 0 "
            "%d %zu\" "
            "font-family=\"sans-serif\" font-size=\"14\">\n<rect width=\"100%%\" height=\"100%%\" "
            "fill=\"white\"/>\n",
            WIDTH, height, WIDTH, height);
    for (size_t index = 0, top = 0; index < count; top += height_of(&pools[index++])) {
        fprintf(out, "<g transform=\"translate(0 %zu)\">\n", top);
        draw_pool(out, &pools[index]);
        fputs("</g>\n", out);
    }
    fputs("</svg>\n", out);
}
