/* The constants that a model's config implies, which the Python modules hold as buffers. */
#include <math.h>

#include "model.h"

/* framing.Stft, with the root of a Hann window. Its squares overlap to one. */
static void fill_windows(diffaec_model *model) {
    int block = model->config.block;
    COUNT (i, 2 * block) {
        model->window.data[i] = (float)sin(PI * i / (2 * block));
        row(&model->turns, 0)[i] = (float)cos(PI * i / block);
        row(&model->turns, 1)[i] = (float)-sin(PI * i / block);
    }
    COUNT (k, model->config.bins) {
        model->frequencies.data[k] = (float)(PI * k / block);
        model->increments.data[k] =
            (float)(((k + 1) * (k + 1) % NOISE_FLOOR_MODULUS * NOISE_FLOOR_MULTIPLIER + 1) % NOISE_FLOOR_MODULUS);
    }
}

static double centre(const diffaec_model *model, int band) {
    double corner = BANDS_CORNER / 8000. * model->config.block;
    return fmax(band, expm1(band * log1p(8000. / BANDS_CORNER) / (model->config.bands - 1)) * corner);
}

/* bands.band_weights */
static void fill_bands(diffaec_model *model) {
    int bands = model->config.bands, upper = 1;
    COUNT (k, model->config.bins) {
        while (upper < bands - 1 && centre(model, upper) < k) upper++;
        double below = (centre(model, upper) - k) / (centre(model, upper) - centre(model, upper - 1));
        row(&model->triangles, upper)[k] = (float)fmax(0, 1 - fabs(below));
        row(&model->triangles, upper - 1)[k] = (float)fmax(0, 1 - fabs(1 - below));
    }
    COUNT (index, bands) {
        Band *band = &model->bands[index];
        float sum = 0;
        COUNT (k, model->config.bins) {
            float weight = row(&model->triangles, index)[k];
            if (weight > 0 && sum == 0) band->first = k / WIDEST * WIDEST;
            if (weight > 0) band->end = k + 1;
            sum += weight;
        }
        band->scale = 1 / sum;
    }
}

static void fill_tokens(diffaec_model *model) {
    COUNT (index, REGIONS) {
        Region part = region(&model->config, index);
        COUNT (band, model->config.bands)
            COUNT (k, part.tokens * part.size)
                row(&model->bands_to_tokens, band)[part.first_token + k / part.size] +=
                    row(&model->triangles, band)[part.first_bin + k] / part.size;
    }
}

void diffaec_lay_out_tables(diffaec_model *model, Arena *arena) {
    const Config *config = &model->config;
    model->window = take_grid(arena, 1, 2 * config->block);
    model->turns = take_grid(arena, 2, 2 * config->block);
    model->frequencies = take_grid(arena, 1, model->config.bins);
    model->increments = take_grid(arena, 1, model->config.bins);
    model->triangles = take_grid(arena, config->bands, model->config.bins);
    model->bands = take(arena, sizeof(Band) * config->bands);
    model->bands_to_tokens = take_grid(arena, config->bands, config->tokens);
    if (arena->memory) fill_windows(model), fill_bands(model);
    if (arena->memory && config->token_network) fill_tokens(model);
}
