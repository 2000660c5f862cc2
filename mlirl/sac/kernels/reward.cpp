// The neural reward of rewards/network.py before its clamp. The build defines OBSERVATIONS, ACTIONS (0 for a
// reward of the state alone), WIDTH, ELU and BEND_FIRST.
#include "products.h"

constexpr int INPUTS = OBSERVATIONS + ACTIONS, TILE = 48;

// Weights are (outputs, inputs), as torch.nn.Linear keeps them.
struct Weights { const float *mean, *scale, *w0, *b0, *w1, *b1, *w2, *b2; };

struct Workspace {
    Row w0[INPUTS], b0, w1[WIDTH], b1, w2, first[TILE], second[TILE];
    float mean[INPUTS], inputs[TILE][INPUTS];

    // The inputs' scales go into the first layer.
    void take(const Weights& net) {
        for (int i = 0; i < INPUTS; i++) {
            mean[i] = i < OBSERVATIONS ? net.mean[i] : 0;
            float gain = i < OBSERVATIONS ? 1 / net.scale[i] : 1;
            for (int unit = 0; unit < WIDTH; unit++) w0[i][unit] = gain * net.w0[unit * INPUTS + i];
        }
        for (int unit = 0; unit < WIDTH; unit++) {
            b0[unit] = net.b0[unit], b1[unit] = net.b1[unit], w2[unit] = net.w2[unit];
            for (int i = 0; i < WIDTH; i++) w1[i][unit] = net.w1[unit * WIDTH + i];
        }
    }
};

static void bend(Row* sums) {
    for (int row = 0; row < TILE; row++) ACROSS(at) {
        Lanes sum = lanes(sums[row] + at);
        lanes(sums[row] + at) = sum < 0 ? (ELU ? exponential(sum) - 1 : Lanes{}) : sum;
    }
}

extern "C" long workspace_bytes() { return sizeof(Workspace); }

// `work` is zeros. A row of `table` begins with an observation and an action. `places` names the rows to score.
extern "C" void score(
    Workspace* work, const Weights* net, const float* table, long columns, const long* places, long count, float* values
) {
    work->take(*net);
    for (long first = 0; first < count; first += TILE) {
        long here = count - first < TILE ? count - first : TILE;
        for (int row = 0; row < here; row++) {
            const float* from = table + places[first + row] * columns;
#pragma omp simd
            for (int i = 0; i < INPUTS; i++) work->inputs[row][i] = from[i] - work->mean[i];
        }
        for (long next = first + TILE; next < count && next < first + 2 * TILE; next++)
            for (int i = 0; i < INPUTS + 15; i += 16) __builtin_prefetch(table + places[next] * columns + i);
        product<TILE, INPUTS, INPUTS, 1, BIAS>(*work->inputs, work->w0, work->first, work->b0);
        if (BEND_FIRST) bend(work->first);
        product<TILE, WIDTH, PITCH, 1, BIAS>(*work->first, work->w1, work->second, work->b1);
        bend(work->second);
        alignas(64) float out[TILE];
        for (int row = 0; row < TILE; row += LANES) lanes(out + row) = dots(work->w2, work->second + row) + *net->b2;
        __builtin_memcpy(values + first, out, 4 * here);
    }
}
