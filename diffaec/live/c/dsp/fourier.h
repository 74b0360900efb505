/* Real Fourier transforms of any even length, on as many signals at once as a vector has lanes, or on one. */
#ifndef DIFFAEC_FOURIER_H
#define DIFFAEC_FOURIER_H

#include "../call.h"
#include "../simd.h"

/* exp(-i pi k / half) */
static inline cvec turn(const Fourier *plan, int k) {
    return (cvec){splat(plan->turns[2 * k * plan->step]), splat(plan->turns[2 * k * plan->step + 1])};
}

/* One pass of Stockham's algorithm, over `stride` interleaved transforms of `radix` times `rest` points. */
static inline void pass_of_four(const Fourier *plan, const cvec *restrict from, cvec *restrict to, int rest,
                                int stride) {
    int quarter = stride * rest;
    COUNT (p, rest) {
        cvec w1 = turn(plan, 2 * stride * p), w2 = turn(plan, 4 * stride * p), w3 = turn(plan, 6 * stride * p);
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

static void pass_of_any(const Fourier *plan, const cvec *from, cvec *to, int radix, int rest, int stride) {
    COUNT (p, rest)
        COUNT (j, radix)
            COUNT (q, stride) {
                cvec sum = czero();
                COUNT (i, radix)
                    sum = plus(
                        sum, times(from[q + stride * (p + rest * i)], turn(plan, 2 * stride * rest * (i * j % radix))));
                to[q + stride * (radix * p + j)] = times(sum, turn(plan, 2 * stride * p * j));
            }
}

/* Two buffers, of which `now` holds the values. */
typedef struct {
    cvec *now, *spare;
} Buffers;

static inline Buffers buffers(const Grid *room) { return (Buffers){(cvec *)row(room, 0), (cvec *)row(room, 1)}; }

/* Of `half` complex points. */
static Buffers complex_transform(const Fourier *plan, Buffers both) {
    for (int length = plan->half, stride = 1; length > 1;) {
        int radix = length % 4 ? 2 : 4;
        while (length % radix) radix++;
        length /= radix;
        if (radix == 4)
            pass_of_four(plan, both.now, both.spare, length, stride);
        else
            pass_of_any(plan, both.now, both.spare, radix, length, stride);
        both = (Buffers){both.spare, both.now}, stride *= radix;
    }
    return both;
}

/* Between the transform of even and odd samples, taken as complex numbers, and that of the real signal. The way
 * back is the same on the conjugates, which the inverse transform needs anyway. */
static inline void untangle(const Fourier *plan, cvec *z, float sign, float scale) {
    int block = plan->half;
    for (int k = 0; k <= block / 2; k++) {
        cvec low = {z[k].real, sign * z[k].imag}, high = {z[block - k].real, -sign * z[block - k].imag};
        cvec sum = plus(low, high), turned = times(turn(plan, k), minus(low, high));
        z[block - k] = scaled((cvec){sum.real - turned.imag, -sum.imag - turned.real}, splat(scale));
        z[k] = scaled((cvec){sum.real + turned.imag, sum.imag - turned.real}, splat(scale));
    }
}

/* From 2 half samples, in pairs, to half + 1 bins. */
static Buffers forward_in_lanes(const Fourier *plan, Buffers both) {
    both = complex_transform(plan, both);
    both.now[plan->half] = both.now[0];
    untangle(plan, both.now, 1, 0.5f);
    both.now[0].imag = both.now[plan->half].imag = splat(0);
    for (int k = plan->half + 1; k % LANES; k++) both.now[k] = czero();
    return both;
}

static Buffers inverse_in_lanes(const Fourier *plan, Buffers both) {
    int block = plan->half;
    both.now[0].imag = both.now[block].imag = splat(0);
    untangle(plan, both.now, -1, 0.5f / block);
    both = complex_transform(plan, both);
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

/* One signal fills the lanes too: each transforms every LANES-th sample, and a last pass runs across them. */
static inline int fills_lanes(const Fourier *plan) { return LANES > 1 && 2 * plan->half % (LANES * LANES) == 0; }

static inline Fourier of_each_lane(const Fourier *plan) {
    return (Fourier){plan->half / LANES, LANES, plan->turns, NULL};
}

/* exp(-i pi k lane / half) */
static inline cvec lane_turns(const Fourier *plan, int k) {
    return (cvec){unaligned(plan->lane_turns + 2 * k * WIDEST), unaligned(plan->lane_turns + (2 * k + 1) * WIDEST)};
}

/* exp(-2 pi i k / LANES), as constants that the compiler can fold. */
static inline cvec times_root(cvec z, int k) {
    int eighths = k * (8 / LANES) % 8;
    if (eighths & 1) z = scaled((cvec){z.real + z.imag, z.imag - z.real}, splat(0.70710678f));
    if (eighths & 2) z = (cvec){z.imag, -z.real};
    return eighths & 4 ? (cvec){-z.real, -z.imag} : z;
}

static void forward_alone(const Fourier *plan, const Grid *room, const float *samples, Spectrum to) {
    Buffers both = buffers(room);
    if (!fills_lanes(plan)) {
        COUNT (i, 2 * plan->half) ((vec *)both.now)[i] = splat(samples[i]);
        both = forward_in_lanes(plan, both);
        COUNT (k, plan->half + 1) {
            memcpy((float *)to.real + k, &both.now[k].real, sizeof(float));
            memcpy((float *)to.imag + k, &both.now[k].imag, sizeof(float));
        }
        return;
    }
    Fourier lane = of_each_lane(plan);
    int count = 2 * lane.half, groups = count / LANES;
    memcpy(both.now, samples, sizeof(vec) * count);
    const cvec *parts = forward_in_lanes(&lane, both).now;
    COUNT (group, groups) {
        vec real[LANES], imag[LANES];
        UNROLLED COUNT (i, LANES) {
            int k = group * LANES + i;
            cvec z = times(k <= lane.half ? parts[k] : conjugate(parts[count - k]), lane_turns(plan, k));
            real[i] = z.real, imag[i] = z.imag;
        }
        transpose(real), transpose(imag);
        UNROLLED COUNT (j, LANES / 2) {
            cvec sum = {real[0], imag[0]};
            UNROLLED COUNT (i, LANES - 1) sum = plus(sum, times_root((cvec){real[i + 1], imag[i + 1]}, (i + 1) * j));
            put(to, group + j * groups, sum);
        }
    }
    put(to, plan->half / LANES, czero());
    ((float *)to.real)[plan->half] = total(parts[0].real * lane_turns(plan, plan->half).real);
    ((float *)to.imag)[0] = 0;
}

static void inverse_alone(const Fourier *plan, const Grid *room, Spectrum from, float *samples) {
    Buffers both = buffers(room);
    const float *reals = (float *)from.real, *imags = (float *)from.imag;
    if (!fills_lanes(plan)) {
        COUNT (k, plan->half + 1) both.now[k] = (cvec){splat(reals[k]), splat(imags[k])};
        both = inverse_in_lanes(plan, both);
        COUNT (i, 2 * plan->half) memcpy(samples + i, (vec *)both.now + i, sizeof(float));
        return;
    }
    Fourier lane = of_each_lane(plan);
    int count = 2 * lane.half, groups = count / LANES;
    cvec *parts = both.spare;
    COUNT (group, groups) {
        vec real[LANES], imag[LANES];
        UNROLLED COUNT (i, LANES) {
            cvec sum = get(from, group);
            UNROLLED COUNT (j, LANES / 2 - 1) sum =
                plus(sum, times_root(get(from, group + (j + 1) * groups), (LANES - i) * (j + 1)));
            real[i] = sum.real, imag[i] = sum.imag;
        }
        transpose(real), transpose(imag);
        UNROLLED COUNT (i, LANES) parts[group * LANES + i] =
            times_conjugate((cvec){real[i], imag[i]}, lane_turns(plan, group * LANES + i));
    }
    /* The bins above the half are the conjugates of those below. The first has none, and the last is its own. */
    COUNT (k, lane.half + 1)
        both.now[k] = scaled(plus(parts[k], conjugate(parts[k ? count - k : 0])), splat(1.f / LANES));
    both.now[0].real += (reals[plan->half] * lane_turns(plan, plan->half).real - reals[0]) / LANES;
    memcpy(samples, inverse_in_lanes(&lane, both).now, sizeof(vec) * count);
}

/* The same at any width. The microphone and the error must round alike, or an echo estimate of zero would come out
 * as noise in their difference, whose coherences the network would see. */
static inline int are_few(const Fourier *plan, int signals) { return fills_lanes(plan) && signals < 4; }

/* Rows `first` to `last` of the work's frames, to the same rows of its spectra. */
static void rfft(diffaec_call *call, int first, int last) {
    const Fourier *plan = &call->model->fourier;
    Work *work = &call->work;
    for (; first <= last && !are_few(plan, last + 1 - first); first += LANES) {
        Buffers both = buffers(&work->transform);
        to_lanes((vec *)both.now, 1, &work->frames, first, last + 1);
        store_spectra(forward_in_lanes(plan, both), &work->spectra, first, last + 1);
    }
    for (; first <= last; first++)
        forward_alone(plan, &work->transform, row(&work->frames, first), spectrum(&work->spectra, first));
}

static void irfft(diffaec_call *call, int first, int last) {
    for (Work *work = &call->work; first <= last; first++)
        inverse_alone(&call->model->fourier, &work->transform, spectrum(&work->spectra, first),
                      row(&work->frames, first));
}

#endif
