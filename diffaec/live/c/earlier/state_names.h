/* See earlier/state_names.py. */
#ifndef DIFFAEC_STATE_NAMES_H
#define DIFFAEC_STATE_NAMES_H

#include <stdio.h>

#include "../model.h"

static void present_name(const char *name, char *present, size_t size) {
    static const char *const beginnings[][2] = {EARLIER_BEGINNINGS{"", ""}};
    int row = 0;
    while (strncmp(name, beginnings[row][0], strlen(beginnings[row][0]))) row++;
    snprintf(present, size, "%s%s", beginnings[row][1], name + strlen(beginnings[row][0]));
}

#endif
