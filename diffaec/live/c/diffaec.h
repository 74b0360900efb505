/* diffaec's device canceller in C. docs/native.md tells how to build it, and example.c uses it.
 *
 * A stream takes chunks of any size and rate, and is what most programs want. A call takes whole blocks at 16 kHz.
 * Floats have their full scale at 1. A model never changes, so any number of streams, calls and threads may share
 * one. A call belongs to one thread at a time, and so does a stream, but for its `play` and `clear`. */
#ifndef DIFFAEC_H
#define DIFFAEC_H

#include <stddef.h>
#include <stdint.h>

#ifdef _WIN32
#define DIFFAEC_API __declspec(dllexport)
#else
#define DIFFAEC_API __attribute__((visibility("default")))
#endif

#ifdef __cplusplus
extern "C" {
#endif

#define DIFFAEC_VERSION "0.3.0"
#define DIFFAEC_DECLINED "is not for this native engine"

typedef struct diffaec_model diffaec_model;
typedef struct diffaec_call diffaec_call;
typedef struct diffaec_stream diffaec_stream;

/* Reads the bytes of a model file, which may be freed afterwards. If they are refused, it returns NULL and points
 * `*error` at a constant string that names the cause. It begins with DIFFAEC_DECLINED if the file may be sound, but
 * asks for something that this engine lacks. `plain` keeps to code without vector instructions. */
DIFFAEC_API diffaec_model *diffaec_model_open(const void *bytes, size_t size, int plain, const char **error);
/* Free its calls and streams first. */
DIFFAEC_API void diffaec_model_free(diffaec_model *model);
/* Samples in a block: 256 for the shipped models. */
DIFFAEC_API int diffaec_block(const diffaec_model *model);
/* Of the far end: 1, or 2 for a model saved with `far_channels=2`, whose samples are then interleaved. */
DIFFAEC_API int diffaec_far_channels(const diffaec_model *model);
/* "avx512", "avx2", "neon" or "plain". */
DIFFAEC_API const char *diffaec_instructions(const diffaec_model *model);

/* A call at its start, or NULL if there is no memory. */
DIFFAEC_API diffaec_call *diffaec_call_new(const diffaec_model *model);
DIFFAEC_API void diffaec_call_free(diffaec_call *call);
DIFFAEC_API void diffaec_call_reset(diffaec_call *call);
DIFFAEC_API size_t diffaec_call_bytes(const diffaec_call *call);
/* On by default, if the model has any. */
DIFFAEC_API void diffaec_comfort_noise(diffaec_call *call, int on);
/* The most by which the room is lowered, in dB: 0 removes only the echo. It may change between two blocks, and
 * outlasts a reset. Returns -1, and changes nothing, if `db` is not 0 or more or if the model has only one result. */
DIFFAEC_API int diffaec_noise_reduction(diffaec_call *call, double db);
/* With 1, the result is the linear filter's error, as a beamformer needs it. It is as late as the usual result, and
 * a stream leaves its band above 8 kHz as it is. The setting outlasts a reset. */
DIFFAEC_API void diffaec_linear_output(diffaec_call *call, int on);
/* That the near end talks in the latest block; NaN if the model has only one result. */
DIFFAEC_API double diffaec_speech_probability(const diffaec_call *call);

/* Cancels the echo of `far_end` in `mic`, for so many whole blocks. `out` is one block late, and may be `mic`.
 * It does not allocate, lock or call the system. A sample that is not finite counts as zero. */
DIFFAEC_API void diffaec_process(diffaec_call *call, const float *mic, const float *far_end, float *out, size_t blocks);
/* The same, and also the linear filter's error, which is not late. */
DIFFAEC_API void diffaec_process_with_error(diffaec_call *call, const float *mic, const float *far_end, float *out,
                                            float *error, size_t blocks);

/* The state is a list of float arrays, named as in a stream's `state_dict`. This gives the name and shape of one,
 * with 0 for each dimension that it lacks; or NULL past the last. */
DIFFAEC_API const char *diffaec_state_field(const diffaec_call *call, int index, int shape[3]);
/* The index of the array that this or an earlier release has stored under a name, or -1. */
DIFFAEC_API int diffaec_state_index(const diffaec_call *call, const char *name);
DIFFAEC_API void diffaec_state_get(const diffaec_call *call, int index, float *values);
DIFFAEC_API void diffaec_state_set(diffaec_call *call, int index, const float *values);

/* Zero gives each member its default. */
typedef struct {
    int sample_rate;      /* of the microphone and the result, from 8000 to 96000; 16000 */
    int far_rate;         /* of the far end; the same */
    int far_channels;     /* 1, or 2 that are interleaved, with any model; the model's */
    double hold_ms;       /* holds the microphone back by just so much, up to 2000; as far as a late far end needs */
    double queue_seconds; /* the most that `play` holds; 120 */
    int fixed_hold;       /* with 1, a `hold_ms` of 0 is also kept to, so that the latency never changes */
} diffaec_settings;

/* docs/live.md explains these. A figure that is not known is NaN. */
typedef struct {
    int echo_found, echo_lost, far_end_late;
    double delay_ms, echo_removed_db, queued_ms, dropped_ms, skipped_ms, latency_ms, speech_probability;
} diffaec_stats;

/* `settings` may be NULL. On failure it returns NULL, and points `*error` at a constant string that names the cause.
 * No other function of a stream allocates, locks or calls the system. */
DIFFAEC_API diffaec_stream *diffaec_stream_new(const diffaec_model *model, const diffaec_settings *settings,
                                               const char **error);
DIFFAEC_API void diffaec_stream_free(diffaec_stream *stream);
/* Starts anew, with an empty queue. */
DIFFAEC_API void diffaec_stream_reset(diffaec_stream *stream);
/* By so many samples the result is later than the microphone. It grows if the far end turns out to be late. */
DIFFAEC_API size_t diffaec_stream_latency(const diffaec_stream *stream);
/* The stream's own call, for its settings and its state. */
DIFFAEC_API diffaec_call *diffaec_stream_call(diffaec_stream *stream);

/* Writes as many samples of the result as `mic` has. `out` may be `mic`, and a signal that is NULL is silent.
 * `far_end` has so many `frames` of its channels, and must last as long as `mic`: else this returns -1, and does
 * nothing. If the two rates differ, the sum of all chunks may be off by what rounding explains. */
DIFFAEC_API int diffaec_stream_process(diffaec_stream *stream, const float *mic, size_t samples, const float *far_end,
                                       size_t frames, float *out);
DIFFAEC_API int diffaec_stream_process_int16(diffaec_stream *stream, const int16_t *mic, size_t samples,
                                             const int16_t *far_end, size_t frames, int16_t *out);
/* The frames that would make the far end exactly as long as the microphone, after so many more of its samples. */
DIFFAEC_API ptrdiff_t diffaec_stream_far_wanted(const diffaec_stream *stream, size_t samples);

/* The same from two callbacks. `play` queues the far end, and returns how many frames did not fit. `capture` takes
 * as much as it needs, or silence, and skips what was played while nothing was captured. `clear` drops the queue.
 * One other thread may call `play` and `clear`. */
DIFFAEC_API size_t diffaec_stream_play(diffaec_stream *stream, const float *far_end, size_t frames);
DIFFAEC_API size_t diffaec_stream_play_int16(diffaec_stream *stream, const int16_t *far_end, size_t frames);
DIFFAEC_API void diffaec_stream_capture(diffaec_stream *stream, const float *mic, size_t samples, float *out);
DIFFAEC_API void diffaec_stream_capture_int16(diffaec_stream *stream, const int16_t *mic, size_t samples, int16_t *out);
DIFFAEC_API void diffaec_stream_clear(diffaec_stream *stream);

DIFFAEC_API void diffaec_stream_stats(diffaec_stream *stream, diffaec_stats *stats);

/* Beside its call's state and its queue, a stream remembers a list of float arrays. This gives the name and the
 * length of one, or NULL past the last. A value that is set out of its range counts as zero. */
DIFFAEC_API const char *diffaec_stream_field(const diffaec_stream *stream, int index, int *count);
DIFFAEC_API void diffaec_stream_get(const diffaec_stream *stream, int index, float *values);
DIFFAEC_API void diffaec_stream_set(diffaec_stream *stream, int index, const float *values);

#ifdef __cplusplus
}
#endif
#endif
