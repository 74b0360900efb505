/* The constants that a model's config implies, which the Python modules hold as buffers. */
#include <math.h>

#include "model.h"

Fourier diffaec_lay_out_fourier(Arena *arena, int half) {
    float *turns = take(arena, sizeof(float) * 4 * half), *lanes = take(arena, sizeof(float) * 2 * WIDEST * (half + 1));
    COUNT (k, turns ? 2 * half : 0)
        turns[2 * k] = (float)cos(PI * k / half), turns[2 * k + 1] = (float)-sin(PI * k / half);
    COUNT (k, turns ? half + 1 : 0)
        COUNT (lane, WIDEST)
            COUNT (part, 2) lanes[(2 * k + part) * WIDEST + lane] = turns[k * lane % (2 * half) * 2 + part];
    return (Fourier){half, 1, turns, lanes};
}

Grid diffaec_lay_out_window(Arena *arena, int half) {
    Grid window = take_grid(arena, 1, 2 * half);
    COUNT (i, window.data ? 2 * half : 0) window.data[i] = (float)sin(PI * i / (2 * half));
    return window;
}

static void fill_bins(diffaec_model *model) {
    int block = model->config.block;
    COUNT (k, model->config.bins) {
        model->frequencies.data[k] = (float)(PI * k / block);
        model->increments.data[k] =
            (float)(((k + 1) * (k + 1) % ADDED_NOISE_MODULUS * ADDED_NOISE_MULTIPLIER + 1) % ADDED_NOISE_MODULUS);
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
    model->window = diffaec_lay_out_window(arena, config->block);
    model->fourier = diffaec_lay_out_fourier(arena, config->block);
    model->frequencies = take_grid(arena, 1, model->config.bins);
    model->increments = take_grid(arena, 1, model->config.bins);
    model->triangles = take_grid(arena, config->bands, model->config.bins);
    model->bands = take(arena, sizeof(Band) * config->bands);
    model->bands_to_tokens = take_grid(arena, config->bands, config->tokens);
    if (arena->memory) fill_bins(model), fill_bands(model);
    if (arena->memory && config->token_network) fill_tokens(model);
}
