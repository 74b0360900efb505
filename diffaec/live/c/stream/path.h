/* See `PythonCalls._run`, live/blocks.py and `AtRate`. */
#ifndef DIFFAEC_PATH_H
#define DIFFAEC_PATH_H

#include "../samples.h"
#include "backlog.h"
#include "high_band.h"
#include "hold.h"
#include "monitor.h"
#include "rates.h"

/* From the first rows of `signals` to `out`. */
static void through_blocks(diffaec_stream *stream, const Grid *signals, int samples, float *out) {
    int block = stream->model.config.block;
    float *made = values_of(&stream->made);
    listen_for_lead(&stream->lateness, signals, stream->channels, samples);
    for (int done = 0, count; done < samples; done += count) {
        int waiting = count_in(&stream->waiting);
        count = least_of(samples - done, block - waiting);
        COUNT (i, stream->model.config.signals) ahead_of(&stream->inputs[i], row(signals, i) + done, count);
        int is_whole = waiting + count == block;
        copy(out + done, made + waiting + 1, count - is_whole);
        *values_of(&stream->waiting) = (float)((waiting + count) % block);
        if (!is_whole) continue;
        const float *far_end[] = {values_of(&stream->inputs[1]), values_of(&stream->inputs[stream->channels])};
        diffaec_advance(stream->call, values_of(&stream->inputs[0]), far_end, 1, made);
        out[done + count - 1] = made[0];
        stream->monitor.mic += energy(values_of(&stream->inputs[0]), block);
        stream->monitor.near += energy(latest_echo_only(stream->call, made), block);
    }
}

static void at_rate(diffaec_stream *stream, int taken, int samples, float *out) {
    int64_t first = rounded_up(taken, RATE, stream->rate);
    int count = (int)(rounded_up(taken + samples, RATE, stream->rate) - first);
    COUNT (i, stream->model.config.signals) {
        const float *joined = ahead_of(&stream->down[i], row(&stream->outer, i), samples);
        resample(&stream->to_inner, joined, taken, first, count, row(&stream->inner, i));
    }
    float *lower = row(&stream->inner, MOST_SIGNALS), *far_end = row(&stream->outer, 1);
    through_blocks(stream, &stream->inner, count, lower);
    resample(&stream->to_outer, ahead_of(&stream->up, lower, count), first, taken, samples, out);
    if (stream->rate < RATE) return;
    COUNT (i, stream->channels == 2 ? samples : 0) far_end[i] = (far_end[i] + row(&stream->outer, 2)[i]) / 2;
    add_high_band(&stream->high, row(&stream->outer, 0), far_end, out, samples, !stream->call->is_linear);
}

static void take_in_far_end(diffaec_stream *stream, int taken, int samples, const float *far_end, int frames) {
    int surplus = count_in(&stream->surplus);
    *values_of(&stream->surplus) = (float)(frames - diffaec_stream_far_wanted(stream, samples));
    COUNT (i, stream->channels) {
        float *to = row(&stream->outer, 1 + i);
        float *joined = stream->slack ? move_on(&stream->far_end[i], frames) : to;
        take_in(joined + stream->far_end[i].length, far_end + i, frames, stream->channels);
        int64_t first = rounded_up(taken, stream->far_rate, stream->rate);
        if (stream->slack) resample(&stream->to_rate, joined + stream->slack - surplus, first, taken, samples, to);
        stream->monitor.far_end += energy(to, samples);
    }
}

static void end_tick(diffaec_stream *stream, int tick) {
    if (tick % SPELL_TICKS == 0) end_spell(stream);
    int is_backlog = skippable(&stream->backlog) * RATE >= (int64_t)late_by(&stream->lateness) * stream->far_rate;
    tick_hold(&stream->held, &stream->lateness, stream->rate, stream->held.may_grow && !is_backlog);
}

/* At most a SLICE, and no further than the `next_tick`. */
static void run_path(diffaec_stream *stream, const float *mic, int samples, const float *far_end, int frames,
                     float *out) {
    int taken = count_in(&stream->taken), tick = next_tick(stream), ends_tick = samples == samples_until(stream, tick);
    take_in_far_end(stream, taken, samples, far_end, frames);
    *values_of(&stream->taken) = (float)((taken + samples) % stream->rate);
    float *held = move_on(&stream->hold, samples), *near = row(&stream->outer, MOST_SIGNALS);
    take_in(held + stream->hold.length, mic, samples, 1);
    copy(row(&stream->outer, 0), through_hold(&stream->held, held, samples), samples);
    if (stream->rate == RATE)
        through_blocks(stream, &stream->outer, samples, near);
    else
        at_rate(stream, taken, samples, near);

    if (!(energy(near, samples) < INFINITY)) { /* only a damaged state leads here */
        diffaec_stream_restart(stream), clear(out, samples);
        return;
    }
    copy(out, near, samples);
    if (ends_tick) end_tick(stream, tick);
}

#endif
