/* See networks/token_network.py. */
#ifndef DIFFAEC_TOKEN_NETWORK_H
#define DIFFAEC_TOKEN_NETWORK_H

#include "../dsp/control.h"
#include "bin_features.h"

static void encode_tokens(diffaec_call *call) {
    const Config *config = &call->model->config;
    const TokenNetwork *network = &call->model->token;
    Work *work = &call->work;
    COUNT (index, REGIONS) {
        Region part = region(config, index);
        int stride = work->channels[0].stride;
        for (int bin = 0; bin < part.tokens * part.size; bin += TOKEN_BINS) {
            const float *from = (float *)channel(&work->channels[0], 0) + part.first_bin + bin;
            float *to = row(&work->grouped, bin / part.size) + bin % part.size;
            COUNT (feature, BIN_FEATURES_COUNT) copy(to + feature * part.size, from + feature * stride, TOKEN_BINS);
        }
        dense_rows(work, &network->encode[index], rows_of(&work->grouped, 0), part.tokens,
                   rows_of(&work->tokens, part.first_token));
    }
    token_features(call, &work->grouped);
    dense_rows(work, &network->side, rows_of(&work->grouped, 0), config->tokens, rows_of(&work->projected, 0));
    COUNT (token, config->tokens) {
        vec *values = vrow(&work->tokens, token), *side = vrow(&work->projected, token);
        const vec *position = (vec *)(network->position + token * config->width);
        EACH (k, config->width) values[k] = silu(values[k] + position[k] + side[k]);
    }
}

static void add_to_tokens(diffaec_call *call, const Grid *more) {
    COUNT (token, call->model->config.tokens) {
        vec *values = vrow(&call->work.tokens, token), *added = vrow(more, token);
        EACH (k, call->model->config.width) values[k] += added[k];
    }
}

static void token_layer(diffaec_call *call, const TokenLayer *layer, const Grid *hidden) {
    const Config *config = &call->model->config;
    Work *work = &call->work;
    normalise(&layer->mix_norm, &work->tokens, &work->normed, config->tokens, config->width);
    dense_rows(work, &layer->project, rows_of(&work->normed, 0), config->tokens, rows_of(&work->projected, 0));
    COUNT (token, config->tokens) {
        vec *values = vrow(&work->projected, token);
        EACH (k, config->width) values[k] = silu(values[k]);
    }
    across_tokens(layer->mix, TOKEN_NETWORK_HEADS, &work->projected, &work->normed, config->tokens, config->width);
    add_to_tokens(call, &work->normed);

    normalise(&layer->gru_norm, &work->tokens, &work->normed, config->tokens, config->width);
    const Grid *gates = work->token_gates;
    dense_rows(work, &layer->gru.from_input, rows_of(&work->normed, 0), config->tokens, rows_of(&gates[0], 0));
    dense_rows(work, &layer->gru.from_hidden, rows_of(hidden, 0), config->tokens, rows_of(&gates[1], 0));
    COUNT (token, config->tokens)
        gru_gates(row(&gates[0], token), row(&gates[1], token), vrow(hidden, token), config->width);
    add_to_tokens(call, hidden);
}

static void summarise(diffaec_call *call) {
    enum { SHARED = TOKEN_NETWORK_SUMMARY_CHANNELS };
    const TokenNetwork *network = &call->model->token;
    Work *work = &call->work;
    int tokens = call->model->config.tokens;
    Rows flat = {work->features.data, SHARED};
    dense_rows(work, &network->gather, rows_of(&work->tokens, 0), tokens, rows_of(&work->projected, 0));
    COUNT (token, tokens) copy(flat.data + token * SHARED, row(&work->projected, token), SHARED);
    gru_step(call, &network->summary, flat.data, &call->network.summary);
    dense(&network->deal, call->network.summary.data, flat.data);
    dense_rows(work, &network->widen, flat, tokens, rows_of(&work->projected, 0));
    add_to_tokens(call, &work->projected);
}

static inline void add_four(float *to, const float *from) {
    float sums[TOKEN_BINS];
    COUNT (i, TOKEN_BINS) sums[i] = to[i] + from[i];
    memcpy(to, sums, sizeof sums);
}

/* From the normalised tokens and the bins' features to the outputs, in the first grid of channels. */
static void decode_tokens(diffaec_call *call) {
    const Config *config = &call->model->config;
    const TokenNetwork *network = &call->model->token;
    Work *work = &call->work;
    along_frequency(&network->own, &work->channels[0], &work->channels[1], config->block, -INFINITY);
    COUNT (index, REGIONS) {
        Region part = region(config, index);
        dense_rows(work, &network->decode[index], rows_of(&work->normed, part.first_token), part.tokens,
                   rows_of(&work->grouped, 0));
        int stride = work->channels[1].stride, channels = config->channels;
        for (int bin = 0; bin < part.tokens * part.size; bin += TOKEN_BINS) {
            const float *from = row(&work->grouped, bin / part.size) + bin % part.size;
            float *to = (float *)channel(&work->channels[1], 0) + part.first_bin + bin;
            COUNT (c, channels) add_four(to + c * stride, from + c * part.size);
        }
    }
    COUNT (c, config->channels) {
        vec *values = channel(&work->channels[1], c);
        EACH (k, config->block) values[k] = vmax(values[k], splat(0));
    }
    along_frequency(&network->out, &work->channels[1], &work->channels[0], config->block, -INFINITY);
}

static void steer(diffaec_call *call) {
    const Config *config = &call->model->config;
    Work *work = &call->work;
    dense_rows(work, &call->model->token.steer, rows_of(&work->normed, 0), config->tokens,
               rows_of(&work->projected, 0));
    if (config->two_results) {
        float sum = 0;
        COUNT (token, config->tokens) sum += row(&work->projected, token)[CONTROLS];
        *call->result.two_results.speech_probability.data = 1 / (1 + expf(-sum / (float)config->tokens));
    }
    COUNT (index, REGIONS) {
        Region part = region(config, index);
        COUNT (token, part.tokens) {
            vec *factors = vrow(&work->projected, part.first_token + token);
            EACH (k, CONTROLS) factors[k] = as_factor(factors[k]);
            COUNT (i, CONTROLS) {
                float factor = ((float *)factors)[i], four[TOKEN_BINS] = {factor, factor, factor, factor};
                float *to = row(&work->steering, NEAR_FACTOR + i) + part.first_bin + token * part.size;
                for (int k = 0; k < part.size; k += TOKEN_BINS) memcpy(to + k, four, sizeof four);
            }
        }
    }
    COUNT (i, CONTROLS)
        row(&work->steering, NEAR_FACTOR + i)[config->block] = row(&work->steering, NEAR_FACTOR + i)[config->block - 1];
}

/* From the outputs that begin at `first`: a logit, a turn if there is one, and a factor for each of `phasors`. */
static inline void result(diffaec_call *call, int first, int turns, const int *phasors, int count, int mask_row,
                          int signal) {
    const Grid *outputs = &call->work.channels[0];
    int block = call->model->config.block;
    Spectrum error = heard(call, ERROR_ROW), corrected = heard(call, signal);
    put(corrected, block / LANES, get(error, block / LANES));
    EACH (k, block) {
        cvec correction = {splat(1), turns ? squash(channel(outputs, first + 1)[k], 1) : splat(0)};
        COUNT (i, count) {
            int real = first + 1 + turns + 2 * i;
            cvec factor = {squash(channel(outputs, real)[k], 1), squash(channel(outputs, real + 1)[k], 1)};
            correction = plus(correction, times(factor, get(spectrum(&call->work.phasors, phasors[i]), k)));
        }
        put(corrected, k, times(get(error, k), correction));
        powers(call, mask_row)[k] = sigmoid(2 * channel(outputs, first)[k]);
    }
    row(&call->work.powers, mask_row)[block] = row(&call->work.powers, mask_row)[block - 1];
}

static void token_network(diffaec_call *call) {
    const Config *config = &call->model->config;
    const TokenNetwork *network = &call->model->token;
    NetworkState *state = &call->network;
    bin_features(call);
    encode_tokens(call);
    COUNT (layer, config->layers) {
        token_layer(call, &network->layers[layer], &state->hidden[layer]);
        if (layer == 0) summarise(call);
    }
    normalise(&network->norm, &call->work.tokens, &call->work.normed, config->tokens, config->width);
    decode_tokens(call);
    steer(call);

    static const int all[] = {0, 1, 2, 3, 4}, of_echo[] = TOKEN_NETWORK_ECHO_PHASORS;
    result(call, 0, 1, all, BIN_FEATURES_PHASORS, MASK, CLEANED);
    if (config->two_results)
        result(call, TOKEN_NETWORK_BIN_OUTPUTS, 0, of_echo, sizeof of_echo / sizeof *of_echo, ECHO_ONLY_MASK,
               ECHO_ONLY);
    push_spectrum(&state->error, heard(call, ERROR_ROW));
}

#endif
