/* diffaec's device canceller in C. docs/native.md tells how to build it, and example.c uses it.
 *
 * Audio is float at 16 kHz, with full scale at 1. A model never changes, so any number of calls and threads
 * may share one. A call belongs to one thread at a time. */
#ifndef DIFFAEC_H
#define DIFFAEC_H

#include <stddef.h>

#ifdef _WIN32
#define DIFFAEC_API __declspec(dllexport)
#else
#define DIFFAEC_API __attribute__((visibility("default")))
#endif

#ifdef __cplusplus
extern "C" {
#endif

#define DIFFAEC_DECLINED "is not for this native engine"

typedef struct diffaec_model diffaec_model;
typedef struct diffaec_call diffaec_call;

/* Reads the bytes of a model file, which may be freed afterwards. If they are refused, it returns NULL and points
 * `*error` at a constant string that names the cause. It begins with DIFFAEC_DECLINED if the file may be sound, but
 * asks for something that this engine lacks. `plain` keeps to code without vector instructions. */
DIFFAEC_API diffaec_model *diffaec_model_open(const void *bytes, size_t size, int plain, const char **error);
/* Free its calls first. */
DIFFAEC_API void diffaec_model_free(diffaec_model *model);
/* Samples in a block: 256 for the shipped models. */
DIFFAEC_API int diffaec_block(const diffaec_model *model);
/* Of the far end: 1, or 2 for a model saved with `far_channels=2`, whose samples are then interleaved. */
DIFFAEC_API int diffaec_far_channels(const diffaec_model *model);
/* "avx2", "neon" or "plain". */
DIFFAEC_API const char *diffaec_instructions(const diffaec_model *model);

/* A call at its start, or NULL if there is no memory. */
DIFFAEC_API diffaec_call *diffaec_call_new(const diffaec_model *model);
DIFFAEC_API void diffaec_call_free(diffaec_call *call);
DIFFAEC_API void diffaec_call_reset(diffaec_call *call);
DIFFAEC_API size_t diffaec_call_bytes(const diffaec_call *call);
/* On by default, if the model has any. */
DIFFAEC_API void diffaec_comfort_noise(diffaec_call *call, int on);

/* Cancels the echo of `far_end` in `mic`, for so many whole blocks. `out` is one block late, and may be `mic`.
 * It does not allocate, lock or call the system. A sample that is not finite counts as zero. */
DIFFAEC_API void diffaec_process(diffaec_call *call, const float *mic, const float *far_end, float *out, size_t blocks);
/* The same, and also the linear filter's error, which is not late. */
DIFFAEC_API void diffaec_process_with_error(diffaec_call *call, const float *mic, const float *far_end, float *out,
                                            float *error, size_t blocks);

/* The state is a list of float arrays, named as in a stream's `state_dict`. This gives the name and shape of one,
 * with 0 for each dimension that it lacks; or NULL past the last. */
DIFFAEC_API const char *diffaec_state_field(const diffaec_call *call, int index, int shape[3]);
DIFFAEC_API void diffaec_state_get(const diffaec_call *call, int index, float *values);
DIFFAEC_API void diffaec_state_set(diffaec_call *call, int index, const float *values);

#ifdef __cplusplus
}
#endif
#endif
