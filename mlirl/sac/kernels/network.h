// The networks of sac/networks.py with their gradients, on one tile of a batch of BATCH rows.
#pragma once
#include "products.h"

// A tile has a bit of a Mask for each row.
constexpr int TILES = (BATCH + 63) / 64, TILE = round_up((BATCH + TILES - 1) / TILES, LANES);
constexpr Mask WHOLE_TILE = ~0ull >> (64 - TILE);

#if BF16
#include "middle_bf16.h"
#else
#include "middle.h"
#endif

typedef Lanes Column[TILE / LANES];  // a number for each of a tile's rows
#define ALONG(s) for (int s = 0; s < TILE / LANES; s++)

template <int Ins, int Outs> struct alignas(64) Weights {
    static constexpr int INS = Ins, OUTS = Outs, ROWS = Ins + WIDE + Outs + 2 + (Outs + WIDE - 1) / WIDE;

    Row w0[Ins], b0, w1[WIDE], b1, w2[Outs], last_biases[(Outs + WIDE - 1) / WIDE];  // w2 is transposed
    Rounded rounded;

    void changed() { rounded.take(w1); }
    Row* rows() { return (Row*)this; }
    float& b2(int out) { return last_biases[out / WIDE][out % WIDE]; }

    // Copies to or from one of the networks that share a flat vector in the order of `Layout`.
    void exchange(float* flat, int copy, int copies, bool save) {
        auto take = [&](int size) { return (flat += copies * size) - (copies - copy) * size; };
        auto move = [&](float* own, float* theirs, int size) {
            __builtin_memcpy(save ? theirs : own, save ? own : theirs, 4 * size);
        };
        auto move_rows = [&](Row* own, int count) {
            float* theirs = take(count * WIDTH);
            for (int i = 0; i < count; i++) move(own[i], theirs + i * WIDTH, WIDTH);
        };
        move_rows(w0, Ins), move_rows(&b0, 1), move_rows(w1, WIDTH), move_rows(&b1, 1);
        float *last = take(WIDTH * Outs), *biases = take(Outs);
        for (int out = 0; out < Outs; out++) {
            for (int i = 0; i < WIDTH; i++) move(&w2[out][i], last + i * Outs + out, 1);
            move(&b2(out), biases + out, 1);
        }
    }
};

// A hidden layer's sums, after RMS normalisation if Normalize. Whatever reads them applies ReLU.
template <bool Normalize> struct alignas(64) Hidden {
    Row sums[TILE];
    Column scale;

    void normalize(int s) {
        if (!Normalize) return;
        Row* rows = sums + s * LANES;
        Lanes squares[LANES] = {};
        for (int at = 0; at < WIDE; at += LANES)
            UNROLLED for (int i = 0; i < LANES; i++) squares[i] += lanes(rows[i] + at) * lanes(rows[i] + at);
        Lanes by = scale[s] = 1 / root(totals<LANES>(squares) * (1.f / WIDTH) + 1e-5f);
        for (int i = 0; i < LANES; i++) ACROSS(at) lanes(rows[i] + at) *= by[i];
    }

    // Turns a row's slope at the activations into its slope at the sums.
    void pull_back(int row, float* slope) {
        const float* own = sums[row];
        auto gate = [&](int at) -> Lanes { return lanes(slope + at) = lanes(own + at) > 0 ? lanes(slope + at) : Lanes{}; };
        Lanes even = {}, odd = {};
        UNROLLED for (int at = 0; at < WIDE; at += 2 * LANES)
            even += gate(at) * lanes(own + at), odd += gate(at + LANES) * lanes(own + at + LANES);
        if (!Normalize) return;
        float by = ((float*)scale)[row], shrink = total(even + odd) * (by / WIDTH);
        ACROSS(at) lanes(slope + at) = by * lanes(slope + at) - shrink * lanes(own + at);
    }
};

inline void add_rows(const Row* rows, float* sum) {
    for (int first = 0; first < WIDE; first += 64) {
        Lanes sums[64 / LANES] = {};
        for (int row = 0; row < TILE; row++)
            UNROLLED for (int s = 0; s < 64 / LANES; s++) sums[s] += lanes(rows[row] + first + s * LANES);
        UNROLLED for (int s = 0; s < 64 / LANES; s++) lanes(sum + first + s * LANES) += sums[s];
    }
}

// One pass through a network. The rows of its inputs are InStep apart.
template <class Net, int InStep, bool Normalize> struct Pass {
    Hidden<Normalize> first, second;
    Row last[TILE];  // the second layer's activations, and then the slopes at its sums
    Middle middle;
    Column out[Net::OUTS];

    Row* first_slopes() { return second.sums; }

    __attribute__((noinline)) void run(Net& net, const float* in) {
        ALONG(s) {
            product<LANES, Net::INS, InStep, 1, BIAS>(in + s * LANES * InStep, net.w0, first.sums + s * LANES, net.b0);
            first.normalize(s);
            for (int row = s * LANES; row < (s + 1) * LANES; row++) middle.note(row, first.sums[row]);
        }
        middle.run(net, first.sums, second.sums);
        ALONG(s) {
            second.normalize(s);
            for (int row = s * LANES; row < (s + 1) * LANES; row++)
                ACROSS(at) lanes(last[row] + at) = greater(lanes(second.sums[row] + at), Lanes{});
            for (int o = 0; o < Net::OUTS; o++) out[o][s] = dots(net.w2[o], last + s * LANES) + net.b2(o);
        }
    }

    // The slopes at both hidden layers' sums in the chosen rows, given those at the outputs of the last `run`.
    __attribute__((noinline)) void pull_back(Net& net, const Column* slope, Mask chosen) {
        product<TILE, Net::OUTS, 1, TILE, ZERO>((const float*)slope, net.w2, last);
        EACH_BIT(row, chosen) second.pull_back(row, last[row]);
        middle.pull_back(net, chosen, last, first_slopes());
        EACH_BIT(row, chosen) first.pull_back(row, first_slopes()[row]);
    }

    void add_gradient(Net& net, const float* in, const Column* slope, Net& gradient) {
        product<Net::OUTS, TILE, TILE, 1, PREVIOUS>((const float*)slope, last, gradient.w2);
        for (int o = 0; o < Net::OUTS; o++) {
            Lanes sum = {};
            ALONG(s) sum += slope[o][s];
            gradient.b2(o) += total(sum);
        }
        pull_back(net, slope, WHOLE_TILE);
        add_rows(first_slopes(), gradient.b0);
        product<Net::INS, TILE, 1, InStep, PREVIOUS>(in, first_slopes(), gradient.w0);
        add_rows(last, gradient.b1);
        middle.add_gradient(first.sums, last, gradient.w1);
    }
};
