/* See high_band.py, and `_HighBand` in live/rates.py. */
#ifndef DIFFAEC_HIGH_BAND_H
#define DIFFAEC_HIGH_BAND_H

#include "../dsp/coherence.h"
#include "../stream.h"

/* Leaves the spectrum in `spectra`. */
static void analyse_hop(HighBand *high, Line *line, const float *hop, float powers[BANDS]) {
    const float *joined = ahead_of(line, hop, high->hop);
    Spectrum found = spectrum(&high->spectra, 0);
    EACH (k, 2 * high->hop) vrow(&high->frame, 0)[k] = unaligned(joined + k * LANES) * vrow(&high->window, 0)[k];
    forward_alone(&high->fourier, &high->room, high->frame.data, found);
    EACH (k, high->hop + 1) vrow(&high->gains, 0)[k] = power(get(found, k));
    for (int k = high->edges[HIGH_BAND_TOP]; line == &high->mic && k < high->edges[HIGH_BAND_TOP + 1]; k++)
        high->gains.data[k] *= (1 - high->share.data[k]) * (1 - high->share.data[k]);
    COUNT (band, BANDS) {
        int k = high->edges[band], end = high->edges[band + 1];
        vec sum = splat(0);
        for (; k + LANES <= end; k += LANES) sum += unaligned(high->gains.data + k);
        float rest = 0;
        for (; k < end; k++) rest += high->gains.data[k];
        powers[band] = total(sum) + rest;
    }
}

static inline float change(float now, float before) { return (now - before) / (now + before + HIGH_BAND_TINY); }
static inline float fourth_root(float value) { return sqrtf(sqrtf(value + HIGH_BAND_TINY)); }

/* `mics` and `played` are the newest frames' powers, with the earlier ones before them. */
static int echo_lag(HighBand *high, const float *mics, const float *played, float removed) {
    enum { BACK = HIGH_BAND_BEHIND * BANDS };
    const float *changes[BANDS];
    vec heard[BANDS], *scores = (vec *)values_of(&high->scores), best = splat(-INFINITY);
    COUNT (band, BANDS) {
        float newest = change(played[band], played[band - BACK]);
        changes[band] = ahead_of(&high->far_changes[band], &newest, 1) + 1;
        heard[band] = splat(removed * change(mics[band - BACK], mics[band - 2 * BACK]));
    }
    EACH (k, high->lags) {
        vec sum = HIGH_BAND_MEMORY * scores[k];
        UNROLLED COUNT (band, BANDS) sum += heard[band] * unaligned(changes[band] + k * LANES);
        scores[k] = sum, best = vmax(best, sum);
    }
    float tops[LANES];
    memcpy(tops, &best, sizeof best);
    int lane = strongest(tops, 0, LANES), at = lane;
    while (at + LANES < high->lags && values_of(&high->scores)[at] != tops[lane]) at += LANES;
    return at;
}

static float slope(const float sums[HIGH_BAND_SUMS]) {
    float each = 1 / (sums[5] + 1e-6f);
    float xy = sums[0] * each, xx = sums[1] * each, yy = sums[2] * each, x = sums[3] * each, y = sums[4] * each;
    float together = larger(xy - x * y, 0), apart = (1.01f * xx - x * x) * (1.01f * yy - y * y);
    float explained = together * together / (apart + HIGH_BAND_TINY * HIGH_BAND_TINY);
    return xy / (xx + HIGH_BAND_TINY) * clamp(3 * explained - 0.3f, 0, 1) * smaller(sums[5], 1);
}

static void find_gains(HighBand *high, const float *mic, const float *far_end, const float *near, float *gains) {
    enum { TOP = HIGH_BAND_TOP, BACK = HIGH_BAND_BEHIND * BANDS };
    static const float spread[] = HIGH_BAND_SPREAD;
    const float *mics = ahead_of(&high->mic_powers, mic, BANDS) + high->mic_powers.length;
    const float *fars = ahead_of(&high->far_powers, far_end, BANDS);
    float top = mics[TOP - BACK], *sums = values_of(&high->sums);
    float kept = sqrtf(smaller((near[TOP] + HIGH_BAND_TINY * HIGH_BAND_TINY) / (top + HIGH_BAND_TINY), 1));
    float removed = (1 - kept) * (1 - kept) * (1 - kept) * (1 - kept) * top / (top + HIGH_BAND_TINY);
    int peak = echo_lag(high, mics, fars + high->far_powers.length, removed) + SPREAD + 1;
    float *then = move_on(&high->expected, UPPER_BANDS), *expected = then + high->expected.length;
    COUNT (i, UPPER_BANDS) {
        int band = TOP + 1 + i;
        float played = 0;
        COUNT (k, SPREAD) played += spread[k] * fars[least_of(peak + 1 - k, high->lags + SPREAD) * BANDS + band];
        expected[i] = fourth_root(played);
        float x = then[i], y = fourth_root(mics[band - BACK]), terms[HIGH_BAND_SUMS] = {x * y, x * x, y * y, x, y, 1};
        COUNT (k, HIGH_BAND_SUMS)
            terms[k] = sums[k * UPPER_BANDS + i] = HIGH_BAND_MEMORY * sums[k * UPPER_BANDS + i] + removed * terms[k];
        float echo = expected[i] * slope(terms);
        float ratio = smaller(HIGH_BAND_MARGIN * echo / fourth_root(mics[band]), 10);
        COUNT (k, 4) ratio *= ratio;
        gains[i] = larger(kept / (1 + ratio), smaller(kept, HIGH_BAND_LEAST_GAIN));
    }
}

static void next_hop(HighBand *high, int is_gated) {
    float mic[BANDS], far_end[BANDS], near[BANDS], gains[UPPER_BANDS];
    analyse_hop(high, &high->near, values_of(&high->lower), near);
    analyse_hop(high, &high->far_end, values_of(&high->ahead[1]), far_end);
    analyse_hop(high, &high->mic, values_of(&high->ahead[0]), mic);
    find_gains(high, mic, far_end, near, gains);
    COUNT (i, UPPER_BANDS)
        for (int k = i ? high->edges[HIGH_BAND_TOP + 1 + i] : 0; k < high->edges[HIGH_BAND_TOP + 2 + i]; k++)
            high->gains.data[k] = (is_gated ? gains[i] : 1) * high->share.data[k];
    Spectrum heard = spectrum(&high->spectra, 0);
    EACH (k, high->hop + 1) put(heard, k, scaled(get(heard, k), vrow(&high->gains, 0)[k]));
    inverse_alone(&high->fourier, &high->room, heard, high->frame.data);
    EACH (k, 2 * high->hop) vrow(&high->frame, 0)[k] *= vrow(&high->window, 0)[k];
    float *made = values_of(&high->higher), *overlap = values_of(&high->overlap);
    COUNT (i, high->hop) made[i] = high->frame.data[i] + overlap[i];
    copy(overlap, high->frame.data + high->hop, high->hop);
}

static void add_high_band(HighBand *high, const float *mic, const float *far_end, float *near, int samples,
                          int is_gated) {
    for (int done = 0, count; done < samples; done += count) {
        int phase = count_in(&high->phase);
        count = least_of(samples - done, high->hop - phase);
        ahead_of(&high->ahead[0], mic + done, count), ahead_of(&high->ahead[1], far_end + done, count);
        ahead_of(&high->lower, near + done, count);
        const float *made = values_of(&high->higher) + phase;
        COUNT (i, count) near[done + i] += made[i];
        *values_of(&high->phase) = (float)((phase + count) % high->hop);
        if (phase + count == high->hop) next_hop(high, is_gated);
    }
}

#endif
