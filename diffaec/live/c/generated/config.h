/* Written by `python -m diffaec.live.generate`. Change the Python, and run that. */
/* clang-format off */
#ifndef DIFFAEC_GENERATED_CONFIG_H
#define DIFFAEC_GENERATED_CONFIG_H

typedef struct {
    int block;
    int partitions;
    int lead;
    int second_partitions;
    int far_channels;
    double transition;
    int learned_control;
    int overload;
    int dc_blocker;
    int delay_blocks;
    int sidetone_blocks;
    int loudspeaker;
    double drift_gain;
    int declip;
    int noisy_mute;
    double slow_memory;
    int holes;
    int guard;
    int replies;
    int width;
    int layers;
    int channels;
    int summary_width;
    int bands;
    int two_results;
    int revision;
    int envelopes;
    int leakage;
    int restart;
    int mute;
    int give_back;
    double comfort_noise;
    double kept_noise;
    int all_partitions; /* derived */
    int band_network; /* derived */
    int bins; /* derived */
    int cues; /* derived */
    int curve_partitions; /* derived */
    int delay_line; /* derived */
    int probes; /* derived */
    int signals; /* derived */
    int stereo; /* derived */
    int token_network; /* derived */
    int tokens; /* derived */
    int tracks_noise; /* derived */
} Config;

#define CONFIG_FIELDS(FLAG, WHOLE, REAL) \
    WHOLE(block, 256, 4, 4096) \
    WHOLE(partitions, 10, 2, 256) \
    WHOLE(lead, 1, 1, 4) \
    WHOLE(second_partitions, 0, 0, 128) \
    WHOLE(far_channels, 1, 1, 2) \
    REAL(transition, 0.9995, 0, 1) \
    FLAG(learned_control, 1) \
    FLAG(overload, 0) \
    FLAG(dc_blocker, 0) \
    WHOLE(delay_blocks, 66, 1, 1024) \
    WHOLE(sidetone_blocks, 6, 0, 6) \
    FLAG(loudspeaker, 0) \
    REAL(drift_gain, 0.01, 0, 1) \
    FLAG(declip, 0) \
    FLAG(noisy_mute, 0) \
    REAL(slow_memory, 0.0, 0, 1) \
    FLAG(holes, 0) \
    FLAG(guard, 1) \
    FLAG(replies, 0) \
    WHOLE(width, 192, 1, 8192) \
    WHOLE(layers, 2, 1, 16) \
    WHOLE(channels, 16, 1, 512) \
    WHOLE(summary_width, 128, 1, 1024) \
    WHOLE(bands, 48, 2, 4097) \
    FLAG(two_results, 0) \
    WHOLE(revision, 1, 1, 1073741824) \
    FLAG(envelopes, 0) \
    FLAG(leakage, 0) \
    FLAG(restart, 1) \
    FLAG(mute, 0) \
    FLAG(give_back, 1) \
    REAL(comfort_noise, 0.0, 0, 1) \
    REAL(kept_noise, 0.0, 0, 1)

#endif
