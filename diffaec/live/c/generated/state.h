/* Written by `python -m diffaec.live.generate`. Change the Python, and run that. */
/* clang-format off */
#ifndef DIFFAEC_GENERATED_STATE_H
#define DIFFAEC_GENERATED_STATE_H

enum { MOST_LAYERS = 16, MOST_FIELDS = 114 };

typedef struct {
    Grid centres;
    Grid far_shapes;
    Grid products;
    Grid energies;
    Grid far_bands;
} ShapesState;

typedef struct {
    Spectra spectra;
    Spectra cross;
    Grid chance;
} ReverseState;

typedef struct {
    Grid far_blocks;
    Grid levels;
    Spectra far_spectra;
    Spectra cross;
    Grid chance;
    Grid peak;
    Grid early;
    Grid streak;
    Grid scores;
    ShapesState shapes;
    ReverseState reverse;
} DelayState;

typedef struct {
    Spectra far_end;
    Spectra weights;
    Grid uncertainty;
    Grid precision;
} FilterState;

typedef struct {
    Grid peak;
    Spectra spectra;
    Grid weights;
    Grid precision;
    Grid unsolved;
} LoudspeakerState;

typedef struct {
    Spectra lag;
    Grid moments;
} SlowState;

typedef struct {
    FilterState filter;
    Grid drift;
    Grid mean_error_power;
    Grid mic_peak;
    Grid far_peak;
    LoudspeakerState loudspeaker;
    SlowState slow;
} AdaptiveState;

typedef struct {
    Grid hidden[MOST_LAYERS];
    Grid summary;
    Spectra error;
} NetworkState;

typedef struct {
    Grid levels;
    Grid moments;
    Grid kept;
    Grid removed;
    Grid hidden[MOST_LAYERS];
    Grid memory;
    NetworkState network;
} PostfilterState;

typedef struct {
    Grid held;
    Grid shares;
} HolesState;

typedef struct {
    Grid references;
    Grid explaining;
    Grid removed;
} LeakageState;

typedef struct {
    Grid level;
    Grid quiet;
    Grid age;
    Grid score;
    Grid last;
    Grid habit;
    Grid busy;
} RepliesState;

typedef struct {
    Grid level;
    Grid least;
    Grid least_before;
    Grid age;
} FloorState;

typedef struct {
    Grid total;
    Grid weight;
} DcBlockerState;

typedef struct {
    Grid peak;
    Grid leeway;
} OverloadState;

typedef struct {
    Grid place;
    Grid streak;
} SecondEchoState;

typedef struct {
    Grid has_fitted;
    Grid level;
} NoisyMuteState;

typedef struct {
    Grid overlap;
    Grid echo_only;
    Grid speech_probability;
} TwoResultsState;

typedef struct {
    DcBlockerState dc_blocker;
    OverloadState overload;
    SecondEchoState second_echo;
    Grid stereo;
    NoisyMuteState noisy_mute;
    TwoResultsState two_results;
} PartsState;

#define STATE_MEMBERS \
    Grid mic; \
    Grid error; \
    Grid overlap; \
    DelayState delay; \
    AdaptiveState adaptive; \
    PostfilterState postfilter; \
    Grid played; \
    HolesState holes; \
    LeakageState leakage; \
    RepliesState replies; \
    FloorState floor; \
    Grid seeds; \
    Grid talker; \
    PartsState parts;

/* The member, its stored name, whether the config has it, its first value, and its shape. */
#define STATE_ARRAYS(ONE, LAYERS) \
    ONE(mic, "mic", 1, 0.0f, config->block, 0, 0) \
    ONE(error, "error", 1, 0.0f, config->block, 0, 0) \
    ONE(overlap, "overlap", 1, 0.0f, config->block, 0, 0) \
    ONE(delay.far_blocks, "delay.far_blocks", 1, 0.0f, config->delay_line, config->block, 0) \
    ONE(delay.levels, "delay.levels", 1, 0.0f, 2, config->probes, 0) \
    ONE(delay.far_spectra.real, "delay.far_spectra.real", 1, 0.0f, config->delay_blocks, config->probes, 0) \
    ONE(delay.far_spectra.imag, "delay.far_spectra.imag", 1, 0.0f, config->delay_blocks, config->probes, 0) \
    ONE(delay.cross.real, "delay.cross.real", 1, 0.0f, config->delay_blocks, config->probes, 0) \
    ONE(delay.cross.imag, "delay.cross.imag", 1, 0.0f, config->delay_blocks, config->probes, 0) \
    ONE(delay.chance, "delay.chance", 1, 0.0f, config->delay_blocks, 0, 0) \
    ONE(delay.peak, "delay.peak", 1, 0.0f, 1, 0, 0) \
    ONE(delay.early, "delay.early", 1, 0.0f, 1, 0, 0) \
    ONE(delay.streak, "delay.streak", 1, 0.0f, 1, 0, 0) \
    ONE(delay.scores, "delay.scores", 1, 0.0f, 2, 0, 0) \
    ONE(adaptive.filter.far_end.real, "adaptive.filter.far.real", 1, 0.0f, config->all_partitions, config->bins, 0) \
    ONE(adaptive.filter.far_end.imag, "adaptive.filter.far.imag", 1, 0.0f, config->all_partitions, config->bins, 0) \
    ONE(adaptive.filter.weights.real, "adaptive.filter.weights.real", 1, 0.0f, config->all_partitions, config->bins, 0) \
    ONE(adaptive.filter.weights.imag, "adaptive.filter.weights.imag", 1, 0.0f, config->all_partitions, config->bins, 0) \
    ONE(adaptive.filter.uncertainty, "adaptive.filter.uncertainty", 1, 0.0f, config->all_partitions, config->bins, 0) \
    ONE(adaptive.filter.precision, "adaptive.filter.precision", 1, 0.0f, config->bins, 0, 0) \
    ONE(adaptive.drift, "adaptive.drift", 1, 0.0f, 1, 0, 0) \
    ONE(adaptive.mean_error_power, "adaptive.mean_error_power", 1, 0.0f, config->bins, 0, 0) \
    ONE(adaptive.mic_peak, "adaptive.mic_peak", 1, 0.0f, config->bins, 0, 0) \
    ONE(adaptive.far_peak, "adaptive.far_peak", 1, 0.0f, config->bins, 0, 0) \
    ONE(postfilter.levels, "postfilter.levels", 1, 0.0f, 3, 1, 0) \
    ONE(postfilter.moments, "postfilter.moments", 1, 0.0f, 4, config->bins, 0) \
    ONE(postfilter.kept, "postfilter.kept", 1, 0.0f, config->bins, 0, 0) \
    ONE(postfilter.removed, "postfilter.removed", 1, 0.0f, config->bins, 0, 0) \
    LAYERS(postfilter.hidden, "postfilter.hidden.", config->band_network, 0.0f, config->width, 0, 0) \
    ONE(postfilter.memory, "postfilter.memory", config->band_network, 0.0f, 4, config->bins, 0) \
    LAYERS(postfilter.network.hidden, "postfilter.network.hidden.", config->token_network, 0.0f, config->tokens, config->width, 0) \
    ONE(postfilter.network.summary, "postfilter.network.summary", config->token_network, 0.0f, config->summary_width, 0, 0) \
    ONE(postfilter.network.error.real, "postfilter.network.error.real", config->token_network, 0.0f, config->bins, 0, 0) \
    ONE(postfilter.network.error.imag, "postfilter.network.error.imag", config->token_network, 0.0f, config->bins, 0, 0) \
    ONE(delay.shapes.centres, "delay.shapes.centres", config->envelopes, 0.0f, 2, config->probes, 0) \
    ONE(delay.shapes.far_shapes, "delay.shapes.far_shapes", config->envelopes, 0.0f, config->delay_blocks, config->probes, 0) \
    ONE(delay.shapes.products, "delay.shapes.products", config->envelopes, 0.0f, 2, config->delay_blocks, 0) \
    ONE(delay.shapes.energies, "delay.shapes.energies", config->envelopes, 0.0f, 2, config->delay_blocks, 0) \
    ONE(delay.shapes.far_bands, "delay.shapes.far_bands", config->envelopes, 0.0f, config->delay_blocks, config->bands, 0) \
    ONE(delay.reverse.spectra.real, "delay.reverse.spectra.real", config->envelopes, 0.0f, 7, config->probes, 0) \
    ONE(delay.reverse.spectra.imag, "delay.reverse.spectra.imag", config->envelopes, 0.0f, 7, config->probes, 0) \
    ONE(delay.reverse.cross.real, "delay.reverse.cross.real", config->envelopes, 0.0f, 7, config->probes, 0) \
    ONE(delay.reverse.cross.imag, "delay.reverse.cross.imag", config->envelopes, 0.0f, 7, config->probes, 0) \
    ONE(delay.reverse.chance, "delay.reverse.chance", config->envelopes, 0.0f, 7, 0, 0) \
    ONE(played, "played", config->envelopes, 0.0f, config->bands, 0, 0) \
    ONE(adaptive.loudspeaker.peak, "adaptive.loudspeaker.peak", config->loudspeaker, 0.0f, 1, 0, 0) \
    ONE(adaptive.loudspeaker.spectra.real, "adaptive.loudspeaker.spectra.real", config->loudspeaker, 0.0f, config->curve_partitions, 4, config->bins) \
    ONE(adaptive.loudspeaker.spectra.imag, "adaptive.loudspeaker.spectra.imag", config->loudspeaker, 0.0f, config->curve_partitions, 4, config->bins) \
    ONE(adaptive.loudspeaker.weights, "adaptive.loudspeaker.weights", config->loudspeaker, 0.0f, 4, 0, 0) \
    ONE(adaptive.loudspeaker.precision, "adaptive.loudspeaker.precision", config->loudspeaker, 0.0f, 4, 4, 0) \
    ONE(adaptive.loudspeaker.unsolved, "adaptive.loudspeaker.unsolved", config->loudspeaker, 0.0f, 4, 0, 0) \
    ONE(adaptive.slow.lag.real, "adaptive.slow.lag.real", config->slow_memory, 0.0f, config->all_partitions, config->bins, 0) \
    ONE(adaptive.slow.lag.imag, "adaptive.slow.lag.imag", config->slow_memory, 0.0f, config->all_partitions, config->bins, 0) \
    ONE(adaptive.slow.moments, "adaptive.slow.moments", config->slow_memory, 0.0f, 2, config->bins, 0) \
    ONE(holes.held, "holes.held", config->holes, 0.0f, config->bins, 0, 0) \
    ONE(holes.shares, "holes.shares", config->holes, 0.0f, config->partitions, 1, 0) \
    ONE(leakage.references, "leakage.references", config->leakage, 0.0f, 3, config->bins, 0) \
    ONE(leakage.explaining, "leakage.explaining", config->leakage, 0.0f, 3, config->bins, 0) \
    ONE(leakage.removed, "leakage.removed", config->leakage, 0.0f, 1, config->bins, 0) \
    ONE(replies.level, "replies.level", config->replies, 0.0f, 1, 0, 0) \
    ONE(replies.quiet, "replies.quiet", config->replies, 0.0f, 1, 0, 0) \
    ONE(replies.age, "replies.age", config->replies, 0.0f, 1, 0, 0) \
    ONE(replies.score, "replies.score", config->replies, 0.0f, 1, 0, 0) \
    ONE(replies.last, "replies.last", config->replies, 0.0f, 1, 0, 0) \
    ONE(replies.habit, "replies.habit", config->replies, 0.0f, 1, 0, 0) \
    ONE(replies.busy, "replies.busy", config->replies, 0.0f, 1, 0, 0) \
    ONE(floor.level, "floor.level", config->tracks_noise, 0.0f, config->bins, 0, 0) \
    ONE(floor.least, "floor.least", config->tracks_noise, 1e+20f, config->bins, 0, 0) \
    ONE(floor.least_before, "floor.least_before", config->tracks_noise, 1e+20f, config->bins, 0, 0) \
    ONE(floor.age, "floor.age", config->tracks_noise, 0.0f, 1, 0, 0) \
    ONE(seeds, "seeds", config->comfort_noise, 0.0f, config->bins, 0, 0) \
    ONE(talker, "talker", config->kept_noise, 0.0f, 1, 0, 0) \
    ONE(parts.dc_blocker.total, "parts.dc_blocker.total", config->dc_blocker, 0.0f, config->signals, 1, 0) \
    ONE(parts.dc_blocker.weight, "parts.dc_blocker.weight", config->dc_blocker, 0.0f, config->signals, 1, 0) \
    ONE(parts.overload.peak, "parts.overload.peak", config->overload, 0.0f, config->signals, 1, 0) \
    ONE(parts.overload.leeway, "parts.overload.leeway", config->overload, 0.0f, config->signals, 1, 0) \
    ONE(parts.second_echo.place, "parts.second_echo.place", config->second_partitions, 0.0f, 1, 0, 0) \
    ONE(parts.second_echo.streak, "parts.second_echo.streak", config->second_partitions, 0.0f, 1, 0, 0) \
    ONE(parts.stereo, "parts.stereo", config->stereo, 0.0f, config->delay_line, config->block, 0) \
    ONE(parts.noisy_mute.has_fitted, "parts.noisy_mute.has_fitted", config->noisy_mute, 0.0f, 1, 0, 0) \
    ONE(parts.noisy_mute.level, "parts.noisy_mute.level", config->noisy_mute, 0.0f, 1, 0, 0) \
    ONE(parts.two_results.overlap, "parts.two_results.overlap", config->two_results, 0.0f, config->block, 0, 0) \
    ONE(parts.two_results.echo_only, "parts.two_results.echo_only", config->two_results, 0.0f, config->block, 0, 0) \
    ONE(parts.two_results.speech_probability, "parts.two_results.speech_probability", config->two_results, 0.0f, 1, 0, 0)

/* The name, whether the config has it, its rows and its columns. */
#define OBSERVED_ARRAYS(ONE) \
    ONE(mic_real, 1, 1, config->bins) \
    ONE(mic_imag, 1, 1, config->bins) \
    ONE(error_real, 1, 1, config->bins) \
    ONE(error_imag, 1, 1, config->bins) \
    ONE(far_real, 1, 1, config->bins) \
    ONE(far_imag, 1, 1, config->bins) \
    ONE(far_powers, 1, 2, config->bins) \
    ONE(residual_power, 1, 1, config->bins) \
    ONE(levels, 1, 3, 1) \
    ONE(moments, 1, 4, config->bins) \
    ONE(kept, 1, 1, config->bins) \
    ONE(removed, 1, 1, config->bins) \
    ONE(cues, 1, 1, config->cues) \
    ONE(far_bands, config->envelopes, 2, config->bands) \
    ONE(leakage, config->leakage, 3, config->bins) \
    ONE(noise, config->tracks_noise, 1, config->bins) \
    ONE(controls, 1, 4, config->bins) \
    ONE(error_samples, 1, 1, config->block)

#endif
