/* See dsp/bands.py. */
#ifndef DIFFAEC_BANDS_H
#define DIFFAEC_BANDS_H

#include "framing.h"

static void in_bands(const diffaec_model *model, const vec *per_bin, float *per_band) {
    COUNT (index, model->config.bands) {
        const Band *band = &model->bands[index];
        const vec *triangle = vrow(&model->triangles, index);
        vec sum = splat(0);
        for (int k = band->first / LANES; k * LANES < band->end; k++) sum += triangle[k] * per_bin[k];
        per_band[index] = band->scale * total(sum);
    }
}

static void in_bins(const diffaec_model *model, const float *per_band, vec *per_bin) {
    EACH (k, model->config.bins) per_bin[k] = splat(0);
    COUNT (index, model->config.bands) {
        const Band *band = &model->bands[index];
        const vec *triangle = vrow(&model->triangles, index);
        vec value = splat(per_band[index]);
        for (int k = band->first / LANES; k * LANES < band->end; k++) per_bin[k] += value * triangle[k];
    }
}

#endif
