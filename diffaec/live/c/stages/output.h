/* See stages/output.py. */
#ifndef DIFFAEC_OUTPUT_H
#define DIFFAEC_OUTPUT_H

#include "../dsp/replies.h"
#include "../dsp/two_results.h"
#include "../earlier/added_noise.h"

static void output(diffaec_call *call, int is_held, float *out) {
    const Config *config = &call->model->config;
    COUNT (i, 1 + config->two_results) {
        Spectrum result = heard(call, CLEANED + i);
        EACH (k, config->bins) put(result, k, is_held ? czero() : scaled(get(result, k), powers(call, MASK + i)[k]));
    }
    if (config->two_results) blend(call), keep_echo_only(call);
    if (config->kept_noise && call->comfort_noise) keep_noise(call);
    if (config->comfort_noise && call->comfort_noise) add_comfort_noise(call);
    synthesise(call, CLEANED, call->result.overlap.data, out);
    limit_bursts(out, call->mic.data, config->block);
}

#endif
