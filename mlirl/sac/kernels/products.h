// Matrix products on a tile of a batch, for the WIDTH that the build defines. Vectors run along a hidden layer.
#pragma once
#include "lanes.h"

// Units past WIDTH have weights of 0, which no gradient moves.
constexpr int WIDE = round_up(WIDTH, 64), MASKS = WIDE / 64;

// One more cache line, or a column of rows would fall in a few of the cache's sets.
constexpr int PITCH = WIDE + 16;
typedef float Row[PITCH];

#define ACROSS(i) UNROLLED for (int i = 0; i < WIDE; i += LANES)
#define EACH_BIT(i, mask) for (Mask left = mask, i; left && (i = __builtin_ctzll(left), true); left &= left - 1)

enum Start { ZERO, BIAS, PREVIOUS };

// out[i] = start + the sum over k of scalars[i * OutStep + k * DepthStep] * rows[k].
template <int Outs, int Depth, int OutStep, int DepthStep, Start From>
__attribute__((noinline)) void product(const float* scalars, const Row* rows, Row* out, const float* bias = nullptr) {
    // The sums stay in registers, of which AVX and SSE have only 16.
    constexpr int Strip = LANES == 16 || Outs < 4 ? 4 : 2, Block = Outs < 6 ? Outs : 6, Whole = Outs / Block * Block;
    for (int first = 0; first < Whole; first += Block, scalars += Block * OutStep, out += Block)
        for (int at = 0; at < WIDE; at += Strip * LANES) {
            Lanes sums[Block][Strip];
            UNROLLED for (int i = 0; i < Block; i++) UNROLLED for (int s = 0; s < Strip; s++)
                sums[i][s] = From == ZERO ? Lanes{} : lanes((From == BIAS ? bias : out[i]) + at + s * LANES);
#pragma GCC unroll 2
            for (int k = 0; k < Depth; k++)
                UNROLLED for (int i = 0; i < Block; i++) UNROLLED for (int s = 0; s < Strip; s++)
                    sums[i][s] += scalars[i * OutStep + k * DepthStep] * lanes(rows[k] + at + s * LANES);
            UNROLLED for (int i = 0; i < Block; i++) UNROLLED for (int s = 0; s < Strip; s++)
                lanes(out[i] + at + s * LANES) = sums[i][s];
        }
    if constexpr (Whole < Outs) product<Outs - Whole, Depth, OutStep, DepthStep, From>(scalars, rows, out, bias);
}

// The products of `shared` with LANES rows, a lane for each.
inline Lanes dots(const float* shared, const Row* rows) {
    Lanes sums[LANES] = {};
#pragma GCC unroll 2
    for (int at = 0; at < WIDE; at += LANES)
        UNROLLED for (int i = 0; i < LANES; i++) sums[i] += lanes(shared + at) * lanes(rows[i] + at);
    return totals<LANES>(sums);
}

// Bit j of masks[i] changes places with bit i of masks[j].
inline void transpose(Mask (&masks)[64]) {
    Mask low = 0xffffffff;
    UNROLLED for (int span = 32; span; span /= 2) {
        for (int first = 0; first < 64; first += 2 * span)
#pragma omp simd
            for (int i = first; i < first + span; i++) {
                Mask differ = (masks[i] >> span ^ masks[i + span]) & low;
                masks[i] ^= differ << span, masks[i + span] ^= differ;
            }
        low ^= low << span / 2;
    }
}
