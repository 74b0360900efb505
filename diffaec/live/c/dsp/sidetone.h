/* See dsp/sidetone.py. */
#ifndef DIFFAEC_SIDETONE_H
#define DIFFAEC_SIDETONE_H

#include "envelopes.h"

static void lead_cues(const float *lags, int count, const float *leads, float *cues) {
    float ahead = leads[strongest(leads, 1, 1 + LEADS)], behind = lags[strongest(lags, count > 1, count)];
    cues[0] = log1pf(ahead) - 1, cues[1] = 4 * larger(ahead - behind, 0) / (ahead + behind + COHERENCE_CHANCE_MARGIN);
}

static float certainty(const Spectra *cross, float lead, int longest) {
    float straight = 0, bent = 0;
    COUNT (lag, lead > 1.5f / 4 ? cross->real.rows - 1 : 0) {
        const float *real = row(&cross->real, lag), *imag = row(&cross->imag, lag);
        const float *next_real = row(&cross->real, lag + 1), *next_imag = row(&cross->imag, lag + 1);
        float along = 0, across = 0, length = 0;
        COUNT (k, cross->real.columns - 1) {
            float a = real[k] + next_real[k], b = imag[k] + next_imag[k];
            float c = real[k + 1] + next_real[k + 1], d = imag[k + 1] + next_imag[k + 1];
            float x = c * a + d * b, y = d * a - c * b;
            along += x, across += y, length += sqrtf(x * x + y * y + SILENCE);
        }
        if (lag < longest) straight = larger(straight, along * along + across * across);
        bent = larger(bent, length * length);
    }
    return clamp(4 * lead - 1.5f, 0, 1) * clamp(7 * straight / (bent + 1) - 5.6f, 0, 1);
}

static void give_credit(float *values, int count, float credit) {
    COUNT (i, count) values[i] *= credit;
}

static void discredit(diffaec_call *call) {
    const Config *config = &call->model->config;
    SidetoneState *state = &call->alignment.sidetone;
    float *cues = call->work.cues.data + CUES, *leads = call->work.leads.data;
    correlate(&state->spectra, &state->cross, state->chance.data, spectrum(&call->work.white, 0),
              spectrum(&call->work.white, 1), leads);
    lead_cues(per_delay(call, COHERENCES), config->delay_blocks, leads, cues + 4);
    float credit = call->work.credit = 1 - certainty(&state->cross, cues[5], config->sidetone_blocks);
    COUNT (i, 2) give_credit(per_delay(call, COHERENCES + i), config->delay_blocks, credit);
    give_credit(cues, 4, credit);
}

#endif
