/* Written by `python -m diffaec.live.generate`. Change the Python, and run that. */
/* clang-format off */
#ifndef DIFFAEC_GENERATED_STATE_H
#define DIFFAEC_GENERATED_STATE_H

enum { MOST_LAYERS = 16, MOST_FIELDS = 114 };

typedef struct {
    Spectra far_end;
    Grid precision;
    Grid uncertainty;
    Spectra weights;
} FilterState;

typedef struct {
    Grid peak;
    Grid precision;
    Spectra spectra;
    Grid unsolved;
    Grid weights;
} LoudspeakerState;

typedef struct {
    Grid has_fitted;
    Grid level;
} MuteState;

typedef struct {
    Grid place;
    Grid streak;
} SecondEchoState;

typedef struct {
    Spectra lag;
    Grid moments;
} SlowState;

typedef struct {
    Grid drift;
    Grid far_peak;
    FilterState filter;
    LoudspeakerState loudspeaker;
    Grid mean_error_power;
    Grid mic_peak;
    MuteState mute;
    SecondEchoState second_echo;
    SlowState slow;
} AdaptiveState;

typedef struct {
    Grid chance;
    Spectra cross;
    Grid early;
    Grid far_blocks;
    Spectra far_spectra;
    Grid levels;
    Grid peak;
    Grid scores;
    Grid streak;
} DelayState;

typedef struct {
    Grid centres;
    Grid energies;
    Grid far_bands;
    Grid far_shapes;
    Grid played;
    Grid products;
} EnvelopesState;

typedef struct {
    Grid chance;
    Spectra cross;
    Spectra spectra;
} SidetoneState;

typedef struct {
    DelayState delay;
    EnvelopesState envelopes;
    Grid side;
    SidetoneState sidetone;
} AlignmentState;

typedef struct {
    Grid total;
    Grid weight;
} OffsetState;

typedef struct {
    Grid leeway;
    Grid peak;
} OverloadState;

typedef struct {
    OffsetState offset;
    OverloadState overload;
} InputsState;

typedef struct {
    Spectra error;
    Grid grus[MOST_LAYERS];
    Grid hidden[MOST_LAYERS];
    Grid memory;
    Grid summary;
} NetworkState;

typedef struct {
    Grid age;
    Grid least;
    Grid least_before;
    Grid level;
} FloorState;

typedef struct {
    Grid held;
    Grid shares;
} HolesState;

typedef struct {
    Grid explaining;
    Grid references;
    Grid removed;
} LeakageState;

typedef struct {
    FloorState floor;
    HolesState holes;
    Grid kept;
    LeakageState leakage;
    Grid levels;
    Grid moments;
    Grid removed;
} ObservedState;

typedef struct {
    Grid seeds;
    Grid talker;
} AddedNoiseState;

typedef struct {
    Grid age;
    Grid busy;
    Grid habit;
    Grid last;
    Grid level;
    Grid quiet;
    Grid score;
} RepliesState;

typedef struct {
    Grid echo_only;
    Grid overlap;
    Grid speech_probability;
} TwoResultsState;

typedef struct {
    AddedNoiseState added_noise;
    Grid overlap;
    RepliesState replies;
    TwoResultsState two_results;
} ResultState;

#define STATE_MEMBERS \
    AdaptiveState adaptive; \
    AlignmentState alignment; \
    Grid error; \
    InputsState inputs; \
    Grid mic; \
    NetworkState network; \
    ObservedState observed; \
    ResultState result;

/* The member, its stored name, whether the config has it, its first value, and its shape. */
#define STATE_ARRAYS(ONE, LAYERS) \
    ONE(adaptive.drift, "adaptive.drift", 1, 0.0f, 1, 0, 0) \
    ONE(adaptive.far_peak, "adaptive.far_peak", 1, 0.0f, config->bins, 0, 0) \
    ONE(adaptive.filter.far_end.real, "adaptive.filter.far.real", 1, 0.0f, config->all_partitions, config->bins, 0) \
    ONE(adaptive.filter.far_end.imag, "adaptive.filter.far.imag", 1, 0.0f, config->all_partitions, config->bins, 0) \
    ONE(adaptive.filter.precision, "adaptive.filter.precision", 1, 0.0f, config->bins, 0, 0) \
    ONE(adaptive.filter.uncertainty, "adaptive.filter.uncertainty", 1, 0.0f, config->all_partitions, config->bins, 0) \
    ONE(adaptive.filter.weights.real, "adaptive.filter.weights.real", 1, 0.0f, config->all_partitions, config->bins, 0) \
    ONE(adaptive.filter.weights.imag, "adaptive.filter.weights.imag", 1, 0.0f, config->all_partitions, config->bins, 0) \
    ONE(adaptive.loudspeaker.peak, "adaptive.loudspeaker.peak", config->loudspeaker, 0.0f, 1, 0, 0) \
    ONE(adaptive.loudspeaker.precision, "adaptive.loudspeaker.precision", config->loudspeaker, 0.0f, 4, 4, 0) \
    ONE(adaptive.loudspeaker.spectra.real, "adaptive.loudspeaker.spectra.real", config->loudspeaker, 0.0f, config->curve_partitions, 4, config->bins) \
    ONE(adaptive.loudspeaker.spectra.imag, "adaptive.loudspeaker.spectra.imag", config->loudspeaker, 0.0f, config->curve_partitions, 4, config->bins) \
    ONE(adaptive.loudspeaker.unsolved, "adaptive.loudspeaker.unsolved", config->loudspeaker, 0.0f, 4, 0, 0) \
    ONE(adaptive.loudspeaker.weights, "adaptive.loudspeaker.weights", config->loudspeaker, 0.0f, 4, 0, 0) \
    ONE(adaptive.mean_error_power, "adaptive.mean_error_power", 1, 0.0f, config->bins, 0, 0) \
    ONE(adaptive.mic_peak, "adaptive.mic_peak", 1, 0.0f, config->bins, 0, 0) \
    ONE(adaptive.mute.has_fitted, "adaptive.mute.has_fitted", config->noisy_mute, 0.0f, 1, 0, 0) \
    ONE(adaptive.mute.level, "adaptive.mute.level", config->noisy_mute, 0.0f, 1, 0, 0) \
    ONE(adaptive.second_echo.place, "adaptive.second_echo.place", config->second_partitions, 0.0f, 1, 0, 0) \
    ONE(adaptive.second_echo.streak, "adaptive.second_echo.streak", config->second_partitions, 0.0f, 1, 0, 0) \
    ONE(adaptive.slow.lag.real, "adaptive.slow.lag.real", config->slow_memory, 0.0f, config->all_partitions, config->bins, 0) \
    ONE(adaptive.slow.lag.imag, "adaptive.slow.lag.imag", config->slow_memory, 0.0f, config->all_partitions, config->bins, 0) \
    ONE(adaptive.slow.moments, "adaptive.slow.moments", config->slow_memory, 0.0f, 2, config->bins, 0) \
    ONE(alignment.delay.chance, "alignment.delay.chance", 1, 0.0f, config->delay_blocks, 0, 0) \
    ONE(alignment.delay.cross.real, "alignment.delay.cross.real", 1, 0.0f, config->delay_blocks, config->probes, 0) \
    ONE(alignment.delay.cross.imag, "alignment.delay.cross.imag", 1, 0.0f, config->delay_blocks, config->probes, 0) \
    ONE(alignment.delay.early, "alignment.delay.early", 1, 0.0f, 1, 0, 0) \
    ONE(alignment.delay.far_blocks, "alignment.delay.far_blocks", 1, 0.0f, config->delay_line, config->block, 0) \
    ONE(alignment.delay.far_spectra.real, "alignment.delay.far_spectra.real", 1, 0.0f, config->delay_blocks, config->probes, 0) \
    ONE(alignment.delay.far_spectra.imag, "alignment.delay.far_spectra.imag", 1, 0.0f, config->delay_blocks, config->probes, 0) \
    ONE(alignment.delay.levels, "alignment.delay.levels", 1, 0.0f, 2, config->probes, 0) \
    ONE(alignment.delay.peak, "alignment.delay.peak", 1, 0.0f, 1, 0, 0) \
    ONE(alignment.delay.scores, "alignment.delay.scores", 1, 0.0f, 2, 0, 0) \
    ONE(alignment.delay.streak, "alignment.delay.streak", 1, 0.0f, 1, 0, 0) \
    ONE(alignment.envelopes.centres, "alignment.envelopes.centres", config->envelopes, 0.0f, 2, config->probes, 0) \
    ONE(alignment.envelopes.energies, "alignment.envelopes.energies", config->envelopes, 0.0f, 2, config->delay_blocks, 0) \
    ONE(alignment.envelopes.far_bands, "alignment.envelopes.far_bands", config->envelopes, 0.0f, config->delay_blocks, config->bands, 0) \
    ONE(alignment.envelopes.far_shapes, "alignment.envelopes.far_shapes", config->envelopes, 0.0f, config->delay_blocks, config->probes, 0) \
    ONE(alignment.envelopes.played, "alignment.envelopes.played", config->envelopes, 0.0f, config->bands, 0, 0) \
    ONE(alignment.envelopes.products, "alignment.envelopes.products", config->envelopes, 0.0f, 2, config->delay_blocks, 0) \
    ONE(alignment.side, "alignment.side", config->stereo, 0.0f, config->delay_line, config->block, 0) \
    ONE(alignment.sidetone.chance, "alignment.sidetone.chance", config->envelopes, 0.0f, 7, 0, 0) \
    ONE(alignment.sidetone.cross.real, "alignment.sidetone.cross.real", config->envelopes, 0.0f, 7, config->probes, 0) \
    ONE(alignment.sidetone.cross.imag, "alignment.sidetone.cross.imag", config->envelopes, 0.0f, 7, config->probes, 0) \
    ONE(alignment.sidetone.spectra.real, "alignment.sidetone.spectra.real", config->envelopes, 0.0f, 7, config->probes, 0) \
    ONE(alignment.sidetone.spectra.imag, "alignment.sidetone.spectra.imag", config->envelopes, 0.0f, 7, config->probes, 0) \
    ONE(error, "error", 1, 0.0f, config->block, 0, 0) \
    ONE(inputs.offset.total, "inputs.offset.total", config->dc_blocker, 0.0f, config->signals, 1, 0) \
    ONE(inputs.offset.weight, "inputs.offset.weight", config->dc_blocker, 0.0f, config->signals, 1, 0) \
    ONE(inputs.overload.leeway, "inputs.overload.leeway", config->overload, 0.0f, config->signals, 1, 0) \
    ONE(inputs.overload.peak, "inputs.overload.peak", config->overload, 0.0f, config->signals, 1, 0) \
    ONE(mic, "mic", 1, 0.0f, config->block, 0, 0) \
    ONE(network.error.real, "network.error.real", config->token_network, 0.0f, config->bins, 0, 0) \
    ONE(network.error.imag, "network.error.imag", config->token_network, 0.0f, config->bins, 0, 0) \
    LAYERS(network.grus, "network.grus.", config->band_network, 0.0f, config->width, 0, 0) \
    LAYERS(network.hidden, "network.hidden.", config->token_network, 0.0f, config->tokens, config->width, 0) \
    ONE(network.memory, "network.memory", config->band_network, 0.0f, 4, config->bins, 0) \
    ONE(network.summary, "network.summary", config->token_network, 0.0f, config->summary_width, 0, 0) \
    ONE(observed.floor.age, "observed.floor.age", config->tracks_noise, 0.0f, 1, 0, 0) \
    ONE(observed.floor.least, "observed.floor.least", config->tracks_noise, 1e+20f, config->bins, 0, 0) \
    ONE(observed.floor.least_before, "observed.floor.least_before", config->tracks_noise, 1e+20f, config->bins, 0, 0) \
    ONE(observed.floor.level, "observed.floor.level", config->tracks_noise, 0.0f, config->bins, 0, 0) \
    ONE(observed.holes.held, "observed.holes.held", config->holes, 0.0f, config->bins, 0, 0) \
    ONE(observed.holes.shares, "observed.holes.shares", config->holes, 0.0f, config->partitions, 1, 0) \
    ONE(observed.kept, "observed.kept", 1, 0.0f, config->bins, 0, 0) \
    ONE(observed.leakage.explaining, "observed.leakage.explaining", config->leakage, 0.0f, 3, config->bins, 0) \
    ONE(observed.leakage.references, "observed.leakage.references", config->leakage, 0.0f, 3, config->bins, 0) \
    ONE(observed.leakage.removed, "observed.leakage.removed", config->leakage, 0.0f, 1, config->bins, 0) \
    ONE(observed.levels, "observed.levels", 1, 0.0f, 3, 1, 0) \
    ONE(observed.moments, "observed.moments", 1, 0.0f, 4, config->bins, 0) \
    ONE(observed.removed, "observed.removed", 1, 0.0f, config->bins, 0, 0) \
    ONE(result.added_noise.seeds, "result.added_noise.seeds", config->comfort_noise, 0.0f, config->bins, 0, 0) \
    ONE(result.added_noise.talker, "result.added_noise.talker", config->kept_noise, 0.0f, 1, 0, 0) \
    ONE(result.overlap, "result.overlap", 1, 0.0f, config->block, 0, 0) \
    ONE(result.replies.age, "result.replies.age", config->replies, 0.0f, 1, 0, 0) \
    ONE(result.replies.busy, "result.replies.busy", config->replies, 0.0f, 1, 0, 0) \
    ONE(result.replies.habit, "result.replies.habit", config->replies, 0.0f, 1, 0, 0) \
    ONE(result.replies.last, "result.replies.last", config->replies, 0.0f, 1, 0, 0) \
    ONE(result.replies.level, "result.replies.level", config->replies, 0.0f, 1, 0, 0) \
    ONE(result.replies.quiet, "result.replies.quiet", config->replies, 0.0f, 1, 0, 0) \
    ONE(result.replies.score, "result.replies.score", config->replies, 0.0f, 1, 0, 0) \
    ONE(result.two_results.echo_only, "result.two_results.echo_only", config->two_results, 0.0f, config->block, 0, 0) \
    ONE(result.two_results.overlap, "result.two_results.overlap", config->two_results, 0.0f, config->block, 0, 0) \
    ONE(result.two_results.speech_probability, "result.two_results.speech_probability", config->two_results, 0.0f, 1, 0, 0)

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

/* How a stored name began in earlier releases, and how it begins now. */
#define EARLIER_BEGINNINGS \
    {"parts.overload.", "inputs.overload."}, \
    {"parts.dc_blocker.", "inputs.offset."}, \
    {"delay.shapes.", "alignment.envelopes."}, \
    {"played", "alignment.envelopes.played"}, \
    {"delay.reverse.", "alignment.sidetone."}, \
    {"delay.", "alignment.delay."}, \
    {"parts.stereo", "alignment.side"}, \
    {"parts.second_echo.", "adaptive.second_echo."}, \
    {"parts.noisy_mute.", "adaptive.mute."}, \
    {"postfilter.network", "network"}, \
    {"postfilter.hidden.", "network.grus."}, \
    {"postfilter.memory", "network.memory"}, \
    {"postfilter.", "observed."}, \
    {"holes.", "observed.holes."}, \
    {"leakage.", "observed.leakage."}, \
    {"floor.", "observed.floor."}, \
    {"overlap", "result.overlap"}, \
    {"replies.", "result.replies."}, \
    {"parts.two_results.", "result.two_results."}, \
    {"seeds", "result.added_noise.seeds"}, \
    {"talker", "result.added_noise.talker"},

#endif
