/* Rows of floats, padded for the widest vector, and the one allocation that holds them. */
#ifndef DIFFAEC_GRID_H
#define DIFFAEC_GRID_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define COUNT(i, count) for (int i = 0; i < (count); i++)

enum { WIDEST = 8, ALIGNMENT = 64 };

/* A grid is also a ring: `push` turns it, so that a history is never copied. Past a spectrum's last bin, and a
 * history's last column, lie zeros; so a sum may run over whole vectors. */
typedef struct {
    float *data;
    int rows, columns, stride, head;
} Grid;

typedef struct {
    Grid real, imag;
} Spectra;

static inline int round_up(int value, int multiple) { return (value + multiple - 1) / multiple * multiple; }

static inline float *row(const Grid *grid, int index) {
    int at = grid->head + index;
    return grid->data + (size_t)(at < grid->rows ? at : at - grid->rows) * grid->stride;
}

/* The oldest row becomes row 0, and is returned to be overwritten. */
static inline float *push(Grid *grid) {
    grid->head = (grid->head ? grid->head : grid->rows) - 1;
    return row(grid, 0);
}

/* Rows of floats that are no ring, and need not be aligned. */
typedef struct {
    float *data;
    int stride;
} Rows;

static inline Rows rows_of(const Grid *grid, int first) { return (Rows){row(grid, first), grid->stride}; }
static inline Rows rows_from(Rows rows, int first, int column) {
    return (Rows){rows.data + (size_t)first * rows.stride + column, rows.stride};
}

static inline int most(int a, int b) { return a > b ? a : b; }
static inline int least_of(int a, int b) { return a < b ? a : b; }
static inline void copy(float *to, const float *from, int count) { memcpy(to, from, sizeof(float) * count); }
static inline void clear(float *values, int count) { memset(values, 0, sizeof(float) * count); }

/* Things are laid out twice: without memory, to learn how much is needed, and then in it. */
typedef struct {
    char *memory;
    size_t used;
} Arena;

static inline void *take(Arena *arena, size_t bytes) {
    size_t start = arena->used;
    arena->used += (bytes + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT;
    return arena->memory ? arena->memory + start : NULL;
}

static inline char *aligned(void *memory) { return (char *)memory + (-(uintptr_t)memory & (ALIGNMENT - 1)); }

static inline Grid take_grid(Arena *arena, int rows, int columns) {
    int stride = round_up(columns, WIDEST);
    return (Grid){take(arena, sizeof(float) * rows * stride), rows, columns, stride, 0};
}

static inline Spectra take_spectra(Arena *arena, int rows, int columns) {
    Grid real = take_grid(arena, rows, columns);
    return (Spectra){real, take_grid(arena, rows, columns)};
}

#endif
