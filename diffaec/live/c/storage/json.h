/* As much of JSON as a model file's header needs. Nothing is copied, and nothing is read past a text's end. */
#ifndef DIFFAEC_JSON_H
#define DIFFAEC_JSON_H

#include <math.h>
#include <string.h>

typedef struct {
    const char *start, *end; /* both NULL for a value that is missing or malformed */
} Text;

static inline int present(Text text) { return text.start != text.end; }
static inline int among(char c, const char *set) { return c && strchr(set, c); }
static inline int equals(Text text, const char *word) {
    return present(text) && (size_t)(text.end - text.start) == strlen(word) && !memcmp(text.start, word, strlen(word));
}

/* Takes the next value or key off the inside of an object or array. */
static inline Text next_value(Text *rest) {
    while (present(*rest) && among(*rest->start, " \t\r\n,:")) rest->start++;
    const char *start = rest->start;
    int quoted = 0, escaped = 0;
    long long depth = 0;
    for (; present(*rest); rest->start++) {
        char c = *rest->start;
        if (!quoted && !depth && among(c, " \t\r\n,:]}")) break;
        if (!quoted) depth += among(c, "[{") - among(c, "]}");
        if (c == '"' && !escaped) quoted = !quoted;
        escaped = quoted && !escaped && c == '\\';
    }
    return quoted || depth || start == rest->start ? (Text){0} : (Text){start, rest->start};
}

/* What stands between a value's brackets or quotes. */
static inline Text inside(Text value, char opening) {
    if (!present(value) || value.end - value.start < 2 || *value.start != opening) return (Text){0};
    return (Text){value.start + 1, value.end - 1};
}

static inline Text member(Text object, const char *name) {
    Text rest = inside(object, '{');
    for (Text key; present(key = next_value(&rest));) {
        Text value = next_value(&rest);
        if (equals(inside(key, '"'), name)) return value;
    }
    return (Text){0};
}

static inline double take_digits(Text *text, int *count) {
    double value = 0;
    for (; present(*text) && among(*text->start, "0123456789"); ++*count) value = 10 * value + (*text->start++ - '0');
    return value;
}

static inline int take_one_of(Text *text, const char *set) {
    int found = present(*text) && among(*text->start, set);
    if (found) text->start++;
    return found;
}

/* A number without a sign, or NaN. `strtod` would obey the locale. */
static inline double number(Text text) {
    int whole = 0, decimals = 0, more = 0;
    double value = take_digits(&text, &whole);
    if (take_one_of(&text, ".")) {
        double fraction = take_digits(&text, &decimals);
        value += fraction / pow(10, decimals);
    }
    if (take_one_of(&text, "eE")) {
        int sign = take_one_of(&text, "-") ? -1 : (take_one_of(&text, "+"), 1);
        value *= pow(10, sign * take_digits(&text, &more));
    }
    return whole && !present(text) ? value : NAN;
}

#endif
