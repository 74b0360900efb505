/* See live/lateness.py. */
#ifndef DIFFAEC_LATENESS_H
#define DIFFAEC_LATENESS_H

#include "../dsp/coherence.h"
#include "../stream.h"

/* A line of pairs of rows: the real and the imaginary parts of the compared bins. */
static inline Spectrum pair_in(const Line *line, int index) {
    float *real = values_of(line) + 2 * index * LATENESS_BINS;
    return (Spectrum){(vec *)real, (vec *)(real + LATENESS_BINS)};
}

static void clear_lines(Line *const *lines) {
    for (; *lines; lines++) clear(values_of(*lines), (*lines)->length);
}

static void forget_lead(Lateness *late) {
    clear_lines((Line *[]){&late->moments, &late->excess, &late->looks, &late->streak, &late->ring, NULL});
}

static void rest(Lateness *late, int looks) {
    if (!(*values_of(&late->rest) > 0)) {
        forget_lead(late);
        clear_lines((Line *[]){&late->mic, &late->far_end, &late->levels, &late->spectra, &late->cross, &late->waiting,
                               &late->lead, &late->loud, NULL});
    }
    *values_of(&late->rest) = (float)looks;
}

/* Of the frame that begins at `samples`, in that row of `found`. */
static Spectrum compared_bins(Lateness *late, const float *samples, int index) {
    Spectrum found = spectrum(&late->found, index);
    EACH (k, LATENESS_FRAME) vrow(&late->frame, 0)[k] = unaligned(samples + k * LANES) * vrow(&late->window, 0)[k];
    forward_alone(&late->fourier, &late->room, late->frame.data, found);
    return (Spectrum){found.real + LATENESS_FIRST_BIN / LANES, found.imag + LATENESS_FIRST_BIN / LANES};
}

/* Into the first row of `found`, from its first bin on. */
static Spectrum coherences_in_step(Lateness *late) {
    Spectrum powers = pair_in(&late->moments, 0), found = spectrum(&late->found, 0);
    EACH (k, LATENESS_BINS) {
        vec both = vsqrt(powers.real[k] + LATENESS_TINY) * vsqrt(powers.imag[k] + LATENESS_TINY);
        put(found, k, scaled(get(pair_in(&late->moments, 1), k), 1 / both));
    }
    return found;
}

static void compare_in_step(Lateness *late, Spectrum mic, Spectrum far_end) {
    Spectrum levels = pair_in(&late->moments, 0), cross = pair_in(&late->moments, 1);
    vec shares[2][LATENESS_BINS / LANES], together[LATENESS_BINS / LANES];
    EACH (k, LATENESS_BINS) {
        cvec product = times_conjugate(get(mic, k), get(far_end, k));
        vec heard = power(get(mic, k)), played = power(get(far_end, k));
        levels.real[k] = smooth(levels.real[k], heard, LATENESS_GAIN_MEMORY);
        levels.imag[k] = smooth(levels.imag[k], played, LATENESS_GAIN_MEMORY);
        cross.real[k] = smooth(cross.real[k], product.real, LATENESS_GAIN_MEMORY);
        cross.imag[k] = smooth(cross.imag[k], product.imag, LATENESS_GAIN_MEMORY);
        shares[0][k] = heard / (levels.real[k] + LATENESS_TINY),
        shares[1][k] = played / (levels.imag[k] + LATENESS_TINY);
    }
    Spectrum coherences = coherences_in_step(late);
    EACH (k, LATENESS_BINS) together[k] = power(get(coherences, k));
    COUNT (i, 2) {
        const float *own = (float *)shares[i], *other = (float *)shares[1 - i];
        float *excess = values_of(&late->excess) + i, count = 0;
        COUNT (k, LATENESS_BINS) count += own[k] * ((float *)together)[k] > LATENESS_EXCESS * other[k] + LATENESS_FAINT;
        *excess = LATENESS_EXCESS_MEMORY * *excess + count / LATENESS_BINS;
    }
}

static inline cvec whitened(cvec value, vec *level) {
    *level = smooth(*level, power(value), LATENESS_LEVEL_MEMORY);
    return scaled(value, 1 / vsqrt(power(value) + 0.3f * *level + LATENESS_TINY));
}

static void correlate_hop(Lateness *late) {
    const float *end = values_of(&late->mic) + late->mic.length;
    Spectrum mic = compared_bins(late, end - LATENESS_FRAME, 0), levels = pair_in(&late->levels, 0);
    Spectrum far_end = compared_bins(late, values_of(&late->far_end), 1);
    move_on(&late->spectra, 2 * LATENESS_BINS);
    EACH (k, LATENESS_BINS) {
        put(pair_in(&late->spectra, LATENESS_LAGS - 1), k, whitened(get(mic, k), &levels.real[k]));
        cvec played = whitened(get(far_end, k), &levels.imag[k]);
        COUNT (lag, LATENESS_LAGS) {
            Spectrum cross = pair_in(&late->cross, lag);
            cvec product = times_conjugate(get(pair_in(&late->spectra, lag), k), played);
            put(cross, k, plus(scaled(get(cross, k), splat(LATENESS_CROSS_MEMORY)), product));
        }
    }
    int lead = count_in(&late->lead);
    if (lead) compare_in_step(late, compared_bins(late, end - late->far_end.length - lead, 0), far_end);
}

/* The first rows of `signals` are the microphone and the far end's channels. */
static void listen_for_lead(Lateness *late, const Grid *signals, int channels, int samples) {
    for (int done = 0, count; done < samples && !(*values_of(&late->rest) > 0); done += count) {
        int waiting = count_in(&late->waiting);
        count = least_of(samples - done, LATENESS_HOP - waiting);
        ahead_of(&late->mic, row(signals, 0) + done, count);
        float *played = move_on(&late->far_end, count) + late->far_end.length;
        copy(played, row(signals, 1) + done, count);
        COUNT (i, channels == 2 ? count : 0) played[i] += row(signals, 2)[done + i];
        *values_of(&late->waiting) = (float)((waiting + count) % LATENESS_HOP);
        if (waiting + count == LATENESS_HOP) correlate_hop(late);
    }
}

/* Each value becomes the one a STRIDE on, times its own conjugate. */
static void take_turns(float *real, float *imag, int count) {
    COUNT (k, count) {
        float a = real[k], b = imag[k], c = real[k + LATENESS_STRIDE], d = imag[k + LATENESS_STRIDE];
        real[k] = c * a + d * b, imag[k] = d * a - c * b;
    }
}

static int is_echo(Lateness *late) {
    enum { INNER = LATENESS_BINS - 2 * LATENESS_EDGE, BENDS = INNER - 2 * LATENESS_STRIDE };
    Spectrum coherences = coherences_in_step(late);
    float *real = (float *)coherences.real + LATENESS_EDGE, *imag = (float *)coherences.imag + LATENESS_EDGE;
    double along = 0, across = 0, length = 0, together = 0;
    COUNT (k, INNER) together += hypotf(real[k], imag[k]) / INNER;
    take_turns(real, imag, INNER - LATENESS_STRIDE), take_turns(real, imag, BENDS);
    COUNT (k, BENDS) along += real[k], across += imag[k], length += hypotf(real[k], imag[k]);
    double ripple = 1 - hypot(along, across) / (length + LATENESS_TINY);
    const float *only = values_of(&late->excess), looks = *values_of(&late->looks);
    int has_more = only[0] - LATENESS_EXCESS_MARGIN * only[1] > LATENESS_EXCESS_A_LOOK * (LATENESS_EVEN_AT - looks);
    return *values_of(&late->ring) > (has_more ? LATENESS_LEAST_RING : LATENESS_SURE_RING) &&
           ripple > LATENESS_RIPPLE * (LATENESS_LEAST_INCOHERENCE + 1 - together);
}

static float latest_level(const Lateness *late) {
    const float *samples = values_of(&late->mic) + late->mic.length - LATENESS_PAUSE;
    vec sum = splat(0);
    EACH (k, LATENESS_PAUSE) {
        vec step = unaligned(samples + k * LANES) - unaligned(samples + k * LANES - 1);
        sum += step * step;
    }
    return total(sum);
}

static int is_under(const Lateness *late, float share) { return latest_level(late) <= share * *values_of(&late->loud); }

/* Writes the squared correlation at each lag into `powers`, the longest lead first. Returns their mean. */
static float square_correlation(Lateness *late) {
    enum { HALF = LATENESS_HOP / 2, FIRST = LATENESS_FIRST_BIN / LANES };
    Spectrum whole = spectrum(&late->found, 0);
    vec sum = splat(0);
    EACH (k, LATENESS_HOP + 1) put(whole, k, czero());
    COUNT (lag, LATENESS_LAGS) {
        EACH (k, LATENESS_BINS) put(whole, FIRST + k, get(pair_in(&late->cross, lag), k));
        inverse_alone(&late->fourier, &late->room, whole, late->frame.data);
        EACH (k, LATENESS_HOP) {
            vec value = unaligned(late->frame.data + (k * LANES + LATENESS_FRAME - HALF) % LATENESS_FRAME);
            value /= vrow(&late->overlaps, 0)[k];
            sum += vrow(&late->powers, lag)[k] = value * value;
        }
    }
    return total(sum) / (LATENESS_LAGS * LATENESS_HOP);
}

static void look(Lateness *late, int far_played) {
    float *resting = values_of(&late->rest), *loud = values_of(&late->loud), *ring = values_of(&late->ring);
    if (*resting > 0) {
        *resting -= (float)far_played;
        return;
    }
    *loud = larger(LATENESS_LOUD_MEMORY * *loud, latest_level(late));
    float mean = square_correlation(late), before = 0, after = 0;
    const float *powers = late->powers.data;
    int peak = strongest(powers, LATENESS_TAIL, LATENESS_LAGS * LATENESS_HOP - LATENESS_TAIL);
    int lead = LATENESS_MOST_LEAD + LATENESS_TAIL - peak, known = count_in(&late->lead);
    if (!(powers[peak] > LATENESS_CLEAR * mean)) return;
    if (lead < LATENESS_LEAST_LEAD) {
        rest(late, LATENESS_REST);
        return;
    }
    if (!known || most(lead - known, known - lead) > LATENESS_SAME_LEAD) forget_lead(late);
    for (int i = LATENESS_DIRECT + 1; i <= LATENESS_TAIL; i++) before += powers[peak - i], after += powers[peak + i];
    *ring =
        LATENESS_RING_MEMORY * *ring + (1 - LATENESS_RING_MEMORY) * (after - before) / (after + before + LATENESS_TINY);
    float *streak = values_of(&late->streak), *looks = values_of(&late->looks);
    *values_of(&late->lead) = (float)lead, *looks = smaller(*looks + 1, LATENESS_MOST_LOOKS);
    *streak = clamp(*streak + (*looks >= LATENESS_LEAST_LOOKS && is_echo(late) ? 1 : -1), 0, LATENESS_MOST_STREAK);
}

#endif
