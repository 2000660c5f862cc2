// Adam as in sac/update.py, on the kernel's own copy of a `Trainable`.
#pragma once
#include "network.h"

struct Trainable { float *weights, *momentum, *variance; };

inline Lanes adam_step(Lanes& momentum, Lanes& variance, Lanes gradient, float step_size) {
    Lanes mean = 0.9f * momentum + 0.1f * gradient, square = 0.999f * variance + 0.001f * gradient * gradient;
    momentum = mean, variance = square;
    return step_size * mean / (root(square) + 1e-8f);
}

template <class Net> struct Trained {
    Net weights, momentum, variance;

    void exchange(Trainable flat, int copy, int copies, bool save) {
        weights.exchange(flat.weights, copy, copies, save);
        momentum.exchange(flat.momentum, copy, copies, save);
        variance.exchange(flat.variance, copy, copies, save);
        weights.changed();
    }

    // Leaves the gradient at 0 for the next step.
    void step(Net& gradient, float step_size) {
        for (int row = 0; row < Net::ROWS; row++)
#pragma GCC unroll 4
            for (int at = 0; at < WIDE; at += LANES) {
                auto of = [&](Net& net) -> Lanes& { return lanes(net.rows()[row] + at); };
                of(weights) -= adam_step(of(momentum), of(variance), of(gradient), step_size);
                of(gradient) = Lanes{};
            }
        weights.changed();
    }
};
