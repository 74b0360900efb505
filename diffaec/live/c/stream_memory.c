/* A stream's settings, its tables, its memory, and its state as named arrays. */
#include <math.h>
#include <stdlib.h>

#include "stream.h"

static double bessel(double x) {
    double sum = 1, term = 1;
    for (int k = 1; k < 22; k++) sum += term *= x * x / (4 * k * k);
    return sum;
}

/* rates._kernel */
static double kernel(double distance) {
    double edge = distance / RESAMPLING_HALF_WIDTH, angle = 2 * PI * RESAMPLING_CUTOFF * distance;
    return (angle ? sin(angle) / angle : 1) * (bessel(RESAMPLING_KAISER * sqrt(fmax(0, 1 - edge * edge))) - 1);
}

static int divisor(int a, int b) { return b ? divisor(b, a % b) : a; }

static Resampler lay_out_resampler(Arena *arena, int rate, int new_rate, double delay) {
    int lower = least_of(rate, new_rate), taps = (int)ceil((delay + (double)RESAMPLING_HALF_WIDTH / lower) * rate) + 1;
    int up = new_rate / divisor(rate, new_rate), down = rate / divisor(rate, new_rate);
    Grid kernels = take_grid(arena, up, taps);
    COUNT (phase, kernels.data ? up : 0) {
        double fraction = (double)((int64_t)phase * down % up) / up, sum = 0;
        float *values = row(&kernels, phase);
        COUNT (i, taps) sum += values[i] = (float)kernel(((fraction + taps - 1 - i) / rate - delay) * lower);
        COUNT (i, taps) values[i] = (float)(values[i] / sum);
    }
    return (Resampler){up, down, taps, kernels};
}

/* One that moves on by at most `most_new` at once. A vector may be read past its end. */
static Line take_line(Arena *arena, int length, int most_new) {
    int size = most_new ? length + most(length, 2 * most_new) : length;
    return (Line){take(arena, sizeof(float) * (size + WIDEST)), length, size, 0};
}

static Named *keep(diffaec_stream *stream, Arena *arena, const char *name, Line *lines, int count, int length,
                   int most_new) {
    COUNT (i, count) lines[i] = take_line(arena, length, most_new);
    stream->named[stream->named_count] = (Named){name, lines, count, 0, 0};
    return &stream->named[stream->named_count++];
}

static void keep_count(diffaec_stream *stream, Arena *arena, const char *name, Line *line, int least, int end) {
    Named *named = keep(stream, arena, name, line, 1, 1, 0);
    named->least = least, named->end = end;
}

/* One less rates._passed */
static void fill_share(HighBand *high, int rate) {
    enum { REACH = RESAMPLING_FINE * RESAMPLING_HALF_WIDTH };
    double values[REACH + 1], whole = 0;
    COUNT (i, REACH + 1) whole += values[i] = (i ? 2 : 1) * kernel((double)i / RESAMPLING_FINE);
    COUNT (k, high->hop + 1) {
        double sum = 0;
        COUNT (i, REACH + 1) sum += values[i] * cos(PI * k / high->hop * rate / RATE * i / RESAMPLING_FINE);
        high->share.data[k] = (float)(1 - pow(sum / whole, 2));
    }
}

static void lay_out_high_band(diffaec_stream *stream, Arena *arena) {
    static const int edges[] = HIGH_BAND_EDGES;
    HighBand *high = &stream->high;
    int hop = 1, rate = stream->rate;
    while (2 * hop * HIGH_BAND_HOPS_A_SECOND <= rate && 4 * hop <= stream->path_latency) hop *= 2;
    high->hop = hop,
    high->lags = (int)rounded_up(HIGH_BAND_REACH_SECONDS, rate, hop * HIGH_BAND_LAG_STEP) * HIGH_BAND_LAG_STEP;
    COUNT (band, BANDS) high->edges[band] = least_of((int)rounded_up(edges[band], 2 * hop, rate), hop + 1);
    high->edges[BANDS] = hop + 1;
    high->fourier = diffaec_lay_out_fourier(arena, hop), high->room = take_fourier_room(arena, hop);
    high->window = diffaec_lay_out_window(arena, hop), high->frame = take_grid(arena, 1, 2 * hop);
    high->share = take_grid(arena, 1, hop + 1), high->gains = take_grid(arena, 1, hop + 1);
    high->spectra = take_spectra(arena, 1, hop + 1);
    if (arena->memory) fill_share(high, rate);

    keep(stream, arena, "high_band.mic", &high->mic, 1, hop, hop);
    keep(stream, arena, "high_band.far", &high->far_end, 1, hop, hop);
    keep(stream, arena, "high_band.near", &high->near, 1, hop, hop);
    keep(stream, arena, "high_band.overlap", &high->overlap, 1, hop, 0);
    keep(stream, arena, "high_band.mic_powers", &high->mic_powers, 1, 2 * HIGH_BAND_BEHIND * BANDS, BANDS);
    keep(stream, arena, "high_band.far_powers", &high->far_powers, 1, (high->lags + SPREAD) * BANDS, BANDS);
    keep(stream, arena, "high_band.far_changes", high->far_changes, BANDS, high->lags + HIGH_BAND_BEHIND, 1);
    keep(stream, arena, "high_band.scores", &high->scores, 1, high->lags, 0);
    keep(stream, arena, "high_band.expected", &high->expected, 1, HIGH_BAND_BEHIND * UPPER_BANDS, UPPER_BANDS);
    keep(stream, arena, "high_band.sums", &high->sums, 1, HIGH_BAND_SUMS * UPPER_BANDS, 0);
    keep_count(stream, arena, "phase", &high->phase, 0, hop);
    keep(stream, arena, "ahead", high->ahead, 2, stream->path_latency - hop, hop);
    keep(stream, arena, "lower", &high->lower, 1, hop, hop);
    keep(stream, arena, "higher", &high->higher, 1, hop, 0);
}

static int most_frames(const diffaec_stream *stream) {
    return (int)rounded_up(SLICE, stream->far_rate, stream->rate) + 2 * stream->slack + 1;
}

static void lay_out_path(diffaec_stream *stream, Arena *arena, int hold) {
    int rate = stream->rate, block = stream->model.config.block, signals = stream->model.config.signals;
    int most_inner = SLICE * RATE / LOWEST_RATE + 1;
    stream->given = take_grid(arena, 2, most(SLICE, stream->channels * most_frames(stream)));
    stream->outer = take_grid(arena, MOST_SIGNALS + 1, SLICE);
    keep_count(stream, arena, "taken", &stream->taken, 0, rate);
    keep_count(stream, arena, "surplus", &stream->surplus, -stream->slack, stream->slack + 1);
    keep(stream, arena, "hold", &stream->hold, 1, hold + stream->far_delay, SLICE);
    keep_count(stream, arena, "waiting", &stream->waiting, 0, block);
    keep(stream, arena, "inputs", stream->inputs, signals, block, block);
    keep(stream, arena, "made", &stream->made, 1, block, 0);
    if (stream->slack) {
        double delay = (double)stream->far_delay / rate - (double)stream->slack / stream->far_rate;
        stream->to_rate = lay_out_resampler(arena, stream->far_rate, rate, delay);
        int length = stream->to_rate.taps + 2 * stream->slack;
        keep(stream, arena, "far", stream->far_end, stream->channels, length, most_frames(stream));
    }
    if (rate == RATE) return;
    double delay = (double)RESAMPLING_HALF_WIDTH / least_of(rate, RATE);
    double rest = (double)stream->path_latency / rate - (2. * block - 1) / RATE - delay;
    stream->inner = take_grid(arena, MOST_SIGNALS + 1, most_inner);
    stream->to_inner = lay_out_resampler(arena, rate, RATE, delay);
    stream->to_outer = lay_out_resampler(arena, RATE, rate, rest);
    keep(stream, arena, "down", stream->down, signals, stream->to_inner.taps, SLICE);
    keep(stream, arena, "up", &stream->up, 1, stream->to_outer.taps, most_inner);
    if (rate > RATE) lay_out_high_band(stream, arena);
}

static void lay_out_hold(diffaec_stream *stream, Arena *arena) {
    int longest = HOLD_LONGEST_MS * stream->rate / 1000;
    keep_count(stream, arena, "held", &stream->held.samples, 0, longest + 1);
    keep(stream, arena, "quiet", &stream->held.quiet, 1, 1, 0);
    keep(stream, arena, "held_mic", &stream->held.mic, 1, longest, SLICE);
}

static void lay_out_lateness(diffaec_stream *stream, Arena *arena) {
    enum { HOP = LATENESS_HOP, FRAME = LATENESS_FRAME, LAGS = LATENESS_LAGS, BINS = LATENESS_BINS };
    Lateness *late = &stream->lateness;
    late->fourier = diffaec_lay_out_fourier(arena, HOP), late->room = take_fourier_room(arena, HOP);
    late->window = diffaec_lay_out_window(arena, HOP), late->frame = take_grid(arena, 1, FRAME);
    late->overlaps = take_grid(arena, 1, HOP), late->powers = take_grid(arena, LAGS, HOP);
    late->found = take_spectra(arena, 2, HOP + 1);
    COUNT (i, arena->memory ? HOP : 0) {
        int shift = abs(i - HOP / 2);
        COUNT (k, FRAME - shift) late->overlaps.data[i] += late->window.data[k] * late->window.data[k + shift];
    }
    keep(stream, arena, "lateness.mic", &late->mic, 1, (LAGS + 1) * HOP, HOP);
    keep(stream, arena, "lateness.far", &late->far_end, 1, LATENESS_BEHIND * HOP + FRAME, HOP);
    keep(stream, arena, "lateness.levels", &late->levels, 1, 2 * BINS, 0);
    keep(stream, arena, "lateness.spectra", &late->spectra, 1, LAGS * 2 * BINS, 2 * BINS);
    keep(stream, arena, "lateness.cross", &late->cross, 1, LAGS * 2 * BINS, 0);
    keep(stream, arena, "lateness.moments", &late->moments, 1, 4 * BINS, 0);
    keep(stream, arena, "lateness.excess", &late->excess, 1, 2, 0);
    keep_count(stream, arena, "lateness.waiting", &late->waiting, 0, HOP);
    keep_count(stream, arena, "lateness.lead", &late->lead, 0, LATENESS_MOST_LEAD + 1);
    keep(stream, arena, "lateness.looks", &late->looks, 1, 1, 0);
    keep(stream, arena, "lateness.streak", &late->streak, 1, 1, 0);
    keep(stream, arena, "lateness.ring", &late->ring, 1, 1, 0);
    keep(stream, arena, "lateness.loud", &late->loud, 1, 1, 0);
    keep(stream, arena, "lateness.rest", &late->rest, 1, 1, 0);
}

/* The ring comes last: its pages are not touched until `play` reaches them. */
static void lay_out_queue(diffaec_stream *stream, Arena *arena, double seconds) {
    Backlog *backlog = &stream->backlog;
    FarQueue *queue = &stream->queue;
    int span = (int)rounded_up(2 * BACKLOG_FRAME, stream->rate, BACKLOG_RATE), half = BACKLOG_FRAME / 2;
    backlog->mic = take_line(arena, span, span);
    backlog->far_end = take(arena, sizeof(float) * 2 * rounded_up(2 * BACKLOG_FRAME, stream->far_rate, BACKLOG_RATE));
    backlog->fourier = diffaec_lay_out_fourier(arena, half), backlog->room = take_fourier_room(arena, half);
    backlog->window = diffaec_lay_out_window(arena, half), backlog->frame = take_grid(arena, 1, 2 * half);
    backlog->spectra = take_spectra(arena, 1, half + 1);
    backlog->size = BACKLOG_PAST + 2 + (int)(seconds * BACKLOG_RATE / BACKLOG_HOP);
    backlog->prints = take(arena, sizeof(uint64_t) * backlog->size);
    backlog->scores = take(arena, sizeof(float) * backlog->size);
    queue->end = queue->taken = queue->cleared = FAR_QUEUE_PAST_SECONDS * stream->far_rate;
    queue->limit = (int64_t)ceil(seconds * stream->far_rate), queue->size = queue->limit + queue->end;
    queue->ring = take(arena, sizeof(float) * stream->channels * queue->size);
}

static int is_rate(int rate) { return rate >= LOWEST_RATE && rate <= HIGHEST_RATE; }

/* live/settings.py. Returns why they are refused, or NULL. */
static const char *take_settings(diffaec_stream *stream, const diffaec_settings *settings) {
    Config *config = &stream->model.config;
    int rate = stream->rate = settings->sample_rate ? settings->sample_rate : RATE;
    int far_rate = stream->far_rate = settings->far_rate ? settings->far_rate : rate;
    stream->channels = settings->far_channels ? settings->far_channels : config->far_channels;
    if (!is_rate(rate) || !is_rate(far_rate)) return "sample_rate and far_rate must be from 8000 to 96000";
    if (stream->channels != 1 && stream->channels != 2) return "far_channels must be 1 or 2";
    if (!(settings->hold_ms >= 0 && settings->hold_ms <= SETTINGS_LONGEST_HOLD_MS))
        return "hold_ms must be from 0 to 2000";
    if (!(settings->queue_seconds >= 0)) return "queue_seconds must not be negative";
    config->far_channels = stream->channels, diffaec_derive_sizes(config);
    stream->held.is_fixed = settings->hold_ms > 0 || settings->fixed_hold;
    stream->held.may_grow = !stream->held.is_fixed;

    int64_t lower = least_of(rate, RATE), inner = 2 * config->block - 1;
    int64_t latency = rounded_up(2 * RESAMPLING_HALF_WIDTH * RATE + inner * lower, rate, lower * RATE);
    stream->path_latency = (int)(rate == RATE ? inner : latency);
    if (far_rate == rate) return NULL;
    stream->slack = 1 + (int)rounded_up(1, far_rate, rate);
    stream->far_delay = (int)(rounded_up(RESAMPLING_HALF_WIDTH, rate, least_of(rate, far_rate)) +
                              rounded_up(stream->slack, rate, far_rate));
    return NULL;
}

static const char *make(diffaec_stream *stream, const diffaec_settings *settings) {
    const char *cause = take_settings(stream, settings);
    if (cause) return cause;
    double seconds = settings->queue_seconds ? settings->queue_seconds : SETTINGS_QUEUE_SECONDS;
    Arena arena = {NULL, 0};
    COUNT (pass, 2) {
        stream->named_count = 0;
        lay_out_path(stream, &arena, (int)lrint(settings->hold_ms * stream->rate / 1000));
        lay_out_hold(stream, &arena), lay_out_lateness(stream, &arena);
        lay_out_queue(stream, &arena, fmin(seconds, SETTINGS_LONGEST_QUEUE_SECONDS));
        if (pass) break;
        stream->allocation = calloc(1, arena.used + ALIGNMENT), stream->call = diffaec_call_new(&stream->model);
        if (!stream->allocation || !stream->call) return "there is no memory for a stream with such a queue";
        arena = (Arena){aligned(stream->allocation), 0};
    }
    return NULL;
}

diffaec_stream *diffaec_stream_new(const diffaec_model *model, const diffaec_settings *settings, const char **error) {
    diffaec_stream *stream = calloc(1, sizeof *stream);
    const char *cause = "there is no memory for a stream";
    if (stream) stream->model = *model, cause = make(stream, settings ? settings : &(diffaec_settings){0});
    if (!cause) return stream;
    if (error) *error = cause;
    diffaec_stream_free(stream);
    return NULL;
}

void diffaec_stream_free(diffaec_stream *stream) {
    if (stream) diffaec_call_free(stream->call), free(stream->allocation);
    free(stream);
}

diffaec_call *diffaec_stream_call(diffaec_stream *stream) { return stream->call; }
void diffaec_stream_fix_hold(diffaec_stream *stream) { stream->held.may_grow = 0; }
void diffaec_stream_forget_stats(diffaec_stream *stream) { stream->monitor = (Monitor){0}; }

size_t diffaec_stream_latency(const diffaec_stream *stream) {
    return stream->hold.length + count_in(&stream->held.samples) + stream->path_latency;
}

void diffaec_stream_restart(diffaec_stream *stream) {
    diffaec_call_reset(stream->call), diffaec_stream_forget_stats(stream);
    stream->held.may_grow = !stream->held.is_fixed;
    COUNT (index, stream->named_count)
        COUNT (i, stream->named[index].count) {
            Line *line = &stream->named[index].lines[i];
            clear(line->room, line->size + WIDEST);
        }
}

void diffaec_stream_reset(diffaec_stream *stream) { diffaec_stream_restart(stream), diffaec_stream_clear(stream); }

static const Named *named_at(const diffaec_stream *stream, int index) {
    return index >= 0 && index < stream->named_count ? &stream->named[index] : NULL;
}

const char *diffaec_stream_field(const diffaec_stream *stream, int index, int *count) {
    const Named *named = named_at(stream, index);
    if (named) *count = named->count * named->lines->length;
    return named ? named->name : NULL;
}

void diffaec_stream_get(const diffaec_stream *stream, int index, float *values) {
    const Named *named = named_at(stream, index);
    COUNT (i, named && named->lines->length ? named->count : 0)
        copy(values + i * named->lines->length, values_of(&named->lines[i]), named->lines->length);
}

void diffaec_stream_set(diffaec_stream *stream, int index, const float *values) {
    const Named *named = named_at(stream, index);
    COUNT (i, named ? named->count : 0)
        COUNT (k, named->lines->length) {
            float value = *values++;
            int fits = named->end ? value >= named->least && value < named->end : isfinite(value);
            values_of(&named->lines[i])[k] = fits ? value : 0;
        }
}
