/* Formats the figures of the status for a terminal. Each is a dash if it is negative. */
#pragma once

#include <stdio.h>

#include "base/quantity.h"

static inline struct quantity_text figure_of(const char *format, double value)
{
    struct quantity_text figure = {"-"};
    if (value >= 0)
        snprintf(figure.text, sizeof figure.text, format, value);
    return figure;
}

static inline struct quantity_text figure_of_latency(double seconds)
{
    return figure_of(seconds < 0.01 ? "%.2f ms" : "%.0f ms", seconds * 1000);
}

/* A slow rate must not look like none. */
static inline struct quantity_text figure_of_rate(double rate)
{
    return figure_of(rate == 0 || rate >= 10 ? "%.0f" : "%.2g", rate);
}
