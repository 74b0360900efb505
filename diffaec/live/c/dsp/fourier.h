/* Real Fourier transforms of any even length, on as many signals at once as a vector has lanes. */
#ifndef DIFFAEC_FOURIER_H
#define DIFFAEC_FOURIER_H

#include "../call.h"
#include "../simd.h"

/* exp(-i pi k / block) */
static inline cvec turn(const diffaec_model *model, int k) {
    return (cvec){splat(model->turns.data[k]), splat(model->turns.data[model->turns.stride + k])};
}

/* One pass of Stockham's algorithm, over `stride` interleaved transforms of `radix` times `rest` points. */
static inline void pass_of_four(const diffaec_model *model, const cvec *restrict from, cvec *restrict to, int rest,
                                int stride) {
    int quarter = stride * rest;
    COUNT (p, rest) {
        cvec w1 = turn(model, 2 * stride * p), w2 = turn(model, 4 * stride * p), w3 = turn(model, 6 * stride * p);
        COUNT (q, stride) {
            const cvec *x = from + stride * p + q;
            cvec *y = to + 4 * stride * p + q;
            cvec even = plus(x[0], x[2 * quarter]), even_less = minus(x[0], x[2 * quarter]);
            cvec odd = plus(x[quarter], x[3 * quarter]), odd_less = minus(x[quarter], x[3 * quarter]);
            cvec turned = {-odd_less.imag, odd_less.real};
            y[0] = plus(even, odd);
            y[stride] = p ? times(w1, minus(even_less, turned)) : minus(even_less, turned);
            y[2 * stride] = p ? times(w2, minus(even, odd)) : minus(even, odd);
            y[3 * stride] = p ? times(w3, plus(even_less, turned)) : plus(even_less, turned);
        }
    }
}

static void pass_of_any(const diffaec_model *model, const cvec *from, cvec *to, int radix, int rest, int stride) {
    COUNT (p, rest)
        COUNT (j, radix)
            COUNT (q, stride) {
                cvec sum = czero();
                COUNT (i, radix)
                    sum = plus(sum, times(from[q + stride * (p + rest * i)],
                                          turn(model, 2 * stride * rest * (i * j % radix))));
                to[q + stride * (radix * p + j)] = times(sum, turn(model, 2 * stride * p * j));
            }
}

/* Two buffers, of which `now` holds the values. */
typedef struct {
    cvec *now, *spare;
} Buffers;

static inline Buffers buffers(diffaec_call *call) {
    return (Buffers){(cvec *)row(&call->work.transform, 0), (cvec *)row(&call->work.transform, 1)};
}

/* Of `block` complex points. */
static Buffers complex_transform(const diffaec_model *model, Buffers both) {
    for (int length = model->config.block, stride = 1; length > 1;) {
        int radix = length % 4 ? 2 : 4;
        while (length % radix) radix++;
        length /= radix;
        if (radix == 4)
            pass_of_four(model, both.now, both.spare, length, stride);
        else
            pass_of_any(model, both.now, both.spare, radix, length, stride);
        both = (Buffers){both.spare, both.now}, stride *= radix;
    }
    return both;
}

/* Between the transform of even and odd samples, taken as complex numbers, and that of the real signal. The way
 * back is the same on the conjugates, which the inverse transform needs anyway. */
static inline void untangle(const diffaec_model *model, cvec *z, float sign, float scale) {
    int block = model->config.block;
    for (int k = 0; k <= block / 2; k++) {
        cvec low = {z[k].real, sign * z[k].imag}, high = {z[block - k].real, -sign * z[block - k].imag};
        cvec sum = plus(low, high), turned = times(turn(model, k), minus(low, high));
        z[block - k] = scaled((cvec){sum.real - turned.imag, -sum.imag - turned.real}, splat(scale));
        z[k] = scaled((cvec){sum.real + turned.imag, sum.imag - turned.real}, splat(scale));
    }
}

/* From 2 block samples, in pairs, to block + 1 bins. */
static Buffers forward_in_lanes(const diffaec_model *model, Buffers both) {
    both = complex_transform(model, both);
    both.now[model->config.block] = both.now[0];
    untangle(model, both.now, 1, 0.5f);
    both.now[0].imag = both.now[model->config.block].imag = splat(0);
    for (int k = model->config.bins; k % LANES; k++) both.now[k] = czero();
    return both;
}

static Buffers inverse_in_lanes(const diffaec_model *model, Buffers both) {
    int block = model->config.block;
    both.now[0].imag = both.now[block].imag = splat(0);
    untangle(model, both.now, -1, 0.5f / block);
    both = complex_transform(model, both);
    COUNT (i, block) both.now[i].imag = -both.now[i].imag;
    return both;
}

/* Rows from `first` until `end` become the lanes of every `gap`-th vector; a row too few repeats the last. */
static inline void to_lanes(vec *restrict lanes, int gap, const Grid *grid, int first, int end) {
    const vec *rows[LANES];
    COUNT (i, LANES) rows[i] = vrow(grid, first + i < end ? first + i : end - 1);
    EACH (k, grid->columns) {
        vec square[LANES];
        COUNT (i, LANES) square[i] = rows[i][k];
        transpose(square);
        COUNT (i, LANES) lanes[(k * LANES + i) * gap] = square[i];
    }
}

static inline void from_lanes(const vec *restrict lanes, int gap, const Grid *grid, int first, int end) {
    vec *rows[LANES];
    COUNT (i, LANES) rows[i] = first + i < end ? vrow(grid, first + i) : NULL;
    EACH (k, grid->columns) {
        vec square[LANES];
        COUNT (i, LANES) square[i] = lanes[(k * LANES + i) * gap];
        transpose(square);
        COUNT (i, LANES)
            if (rows[i]) rows[i][k] = square[i];
    }
}

static void load_spectra(Buffers both, const Spectra *spectra, int first, int end) {
    to_lanes(&both.now->real, 2, &spectra->real, first, end);
    to_lanes((vec *)both.now + 1, 2, &spectra->imag, first, end);
}

static void store_spectra(Buffers both, const Spectra *spectra, int first, int end) {
    from_lanes(&both.now->real, 2, &spectra->real, first, end);
    from_lanes((vec *)both.now + 1, 2, &spectra->imag, first, end);
}

/* Rows `first` to `last` of the work's frames, to the same rows of its spectra. */
static void rfft(diffaec_call *call, int first, int last) {
    for (; first <= last; first += LANES) {
        Buffers both = buffers(call);
        to_lanes((vec *)both.now, 1, &call->work.frames, first, last + 1);
        store_spectra(forward_in_lanes(call->model, both), &call->work.spectra, first, last + 1);
    }
}

static void irfft(diffaec_call *call, int first, int last) {
    for (; first <= last; first += LANES) {
        Buffers both = buffers(call);
        load_spectra(both, &call->work.spectra, first, last + 1);
        from_lanes((vec *)inverse_in_lanes(call->model, both).now, 1, &call->work.frames, first, last + 1);
    }
}

#endif
