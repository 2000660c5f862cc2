// The products between the two hidden layers, on a tile of TILE rows: forward, back, and the weights' gradient.
// ReLU leaves half of the first layer or more at 0, and they skip those units.
#pragma once
#include "products.h"

// A `product` over 64 rows, of which masks[i] names those to sum for out[i]. It starts from `bias`, or else adds.
template <int OutStep, int DepthStep> __attribute__((noinline))
void sparse_product(int outs, const Mask* masks, const float* scalars, const Row* rows, Row* out, const float* bias) {
    constexpr int Strip = WIDE % (8 * LANES) ? 4 : 8;
    for (int at = 0; at < WIDE; at += Strip * LANES)
        for (int i = 0; i < outs; i++) {
            Lanes sums[Strip];
            const float *start = (bias ? bias : out[i]) + at, *own = scalars + i * OutStep;
            UNROLLED for (int s = 0; s < Strip; s++) sums[s] = lanes(start + s * LANES);
            EACH_BIT(k, masks[i]) {
                const float* row = rows[k] + at;
                asm("" : "+r"(row));  // An address of one register makes a load and its product one instruction.
                UNROLLED for (int s = 0; s < Strip; s++) sums[s] += own[k * DepthStep] * lanes(row + s * LANES);
            }
            UNROLLED for (int s = 0; s < Strip; s++) lanes(out[i] + at + s * LANES) = sums[s];
        }
}

// out[i][k] = lefts[i] . rights[k] for the i in `which` and the k in masks[i]. Other k may be written too.
inline __attribute__((noinline))
void sparse_dots(Mask which, const Mask* masks, const Row* lefts, const Row* rights, float* out) {
    for (int first = 0; first < 64; first += 32)
        EACH_BIT(i, which)
            for (unsigned wanted = masks[i] >> first; wanted;) {
                unsigned long units[4];
                const float *rows[4], *shared = lefts[i];
                UNROLLED for (int j = 0; j < 4; j++) {
                    units[j] = first + __builtin_ctz(wanted | 1u << 31), wanted &= wanted - 1;
                    rows[j] = rights[units[j]];
                    asm("" : "+r"(rows[j]));
                }
                asm volatile("" : "+r"(shared));  // Or the whole row is loaded ahead, into too few registers.
                Lanes even[4] = {}, odd[4] = {};
                UNROLLED for (int at = 0; at < WIDE; at += 2 * LANES) {
                    UNROLLED for (int j = 0; j < 4; j++) even[j] += lanes(shared + at) * lanes(rows[j] + at);
                    UNROLLED for (int j = 0; j < 4; j++) odd[j] += lanes(shared + at + LANES) * lanes(rows[j] + at + LANES);
                }
                UNROLLED for (int j = 0; j < 4; j++) even[j] += odd[j];
                Lanes found = totals<4>(even);
                UNROLLED for (int j = 0; j < 4; j++) out[i * PITCH + units[j]] = found[j];
            }
}

struct Rounded {
    void take(const Row*) {}  // These products read the weights themselves.
};

struct Middle {
    Mask active[MASKS][64];  // the first layer's units, for each row

    void note(int row, const float* first) {
        for (int m = 0; m < MASKS; m++) active[m][row] = positive(first + 64 * m);
    }

    template <class Net> void run(const Net& net, const Row* first, Row* second) {
        for (int m = 0; m < MASKS; m++)
            sparse_product<PITCH, 1>(TILE, active[m], *first + 64 * m, net.w1 + 64 * m, second, m ? nullptr : net.b1);
    }

    // From the slopes at the second layer's sums to those at the first's active units.
    template <class Net> void pull_back(const Net& net, Mask chosen, const Row* second, Row* first) {
        for (int m = 0; m < MASKS; m++) sparse_dots(chosen, active[m], second, net.w1 + 64 * m, *first + 64 * m);
    }

    void add_gradient(const Row* first, const Row* slopes, Row* gradient) {
        for (int m = 0; m < MASKS; m++) {
            Mask rows[64];
            __builtin_memcpy(rows, active[m], sizeof(rows));
            transpose(rows);
            sparse_product<1, PITCH>(64, rows, *first + 64 * m, slopes, gradient + 64 * m, nullptr);
        }
    }
};
