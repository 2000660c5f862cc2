// sac/update.py, with the gradients worked out by hand. The tests hold the two equal. The build defines
// OBSERVATIONS, ACTIONS, WIDTH, BATCH, POLICY_DELAY, NORMALIZE, BF16, and either GROUPS and BARRIER or LOG_STD_MIN and LOG_STD_MAX.
// With EXPERT_ROWS, ALPHA and START_WEIGHT, the critics have the loss of irl/baselines/iq_learn.py.
// With LEAST_ERROR and the three constants beside it in sac/objectives.py, they weigh their errors.
#include "adam.h"
#include "policies.h"

#ifdef LEAST_ERROR
constexpr int CONTINUOUS_OUTS = 2;
#else
constexpr int CONTINUOUS_OUTS = 1;
#endif

// A critic takes a continuous action as an input, and has an output for each discrete one.
constexpr int INPUTS = OBSERVATIONS + (DISCRETE ? 0 : ACTIONS);
typedef Weights<OBSERVATIONS, Policy::OUTS> Actor;
typedef Weights<INPUTS, DISCRETE ? ACTIONS : CONTINUOUS_OUTS> Critic;

constexpr float LOWER_SHARE = PESSIMISM;

struct State { Trainable actor, critic, log_temperature; float* target; };
struct Rates { float target, target_entropy, temperature, actor, critic[POLICY_DELAY]; };
struct Metrics { float critic_loss, actor_loss, value, entropy, temperature; };
struct Table { const float* first; long row_step; };
struct Rows { Table observations, actions, next_observations, rewards, discounts, cloning, noise, actor_noise, rates, mean, scale; };

// The rows of a tile, as the critics learn from them.
struct Tile {
    float inputs[TILE][INPUTS];
    Column actions[ACTIONS], targets, share;  // `share` is each row's weight in a batch's mean, and 0 past its end
#ifdef EXPERT_ROWS
    Column tried[ACTIONS], entropy;  // the policy's, at the rows' own observations
#endif
};

struct Sloped { Lanes value, slope; };

struct Update {
    Trained<Actor> actor;
    Trained<Critic> critics[2];
    Critic targets[2], critic_gradient;
    Actor actor_gradient;
    Pass<Actor, INPUTS, false> acting;
    Pass<Critic, INPUTS, NORMALIZE> judging[2];
    Policy policy;
    Tile tiles[POLICY_DELAY][TILES];
    Column noise[ACTIONS], slope[Policy::OUTS], values[2];
    Rows rows;
    Metrics metrics;

    static int rows_in(int tile) { return BATCH - tile * TILE < TILE ? BATCH - tile * TILE : TILE; }

    // Rows past the batch's end keep what they held: they are finite, and have no share.
    static void read(Table table, int features, long batch, int tile, Column* columns) {
        const float* from = table.first + (batch * BATCH + tile * TILE) * table.row_step;
        for (int row = 0; row < rows_in(tile); row++, from += table.row_step)
            for (int i = 0; i < features; i++) ((float*)columns[i])[row] = from[i];
    }

    void observe(Table table, long batch, int tile, Tile& into) {
        const float* from = table.first + (batch * BATCH + tile * TILE) * table.row_step;
        const float *mean = rows.mean.first, *scale = rows.scale.first;
        for (int row = 0; row < rows_in(tile); row++, from += table.row_step)
#pragma omp simd
            for (int i = 0; i < OBSERVATIONS; i++) into.inputs[row][i] = (from[i] - mean[i]) / scale[i];
    }

    static void put_actions(const Column* actions, Tile& into) {
        for (int row = 0; row < TILE; row++)
            for (int a = 0; a < INPUTS - OBSERVATIONS; a++) into.inputs[row][OBSERVATIONS + a] = ((const float*)actions[a])[row];
    }

    void act(Table drawn, long batch, int tile, Tile& on, bool bound = false) {
        read(drawn, ACTIONS, batch, tile, noise);
        acting.run(actor.weights, *on.inputs);
        policy.act(acting.out, noise, bound);
        put_actions(policy.actions, on);
    }

    void judge(int pass, Critic& critic, const Tile& on, const Column* actions, Column value) {
        judging[pass].run(critic, *on.inputs);
        const Column* out = judging[pass].out;
        ALONG(s) value[s] = DISCRETE ? Lanes{} : out[0][s];
        if constexpr (DISCRETE)
            for (int a = 0; a < Critic::OUTS; a++) ALONG(s) value[s] += out[a][s] * actions[a][s];
    }

    Lanes soft_value(int s) {
        Lanes value = (values[0][s] + values[1][s]) / 2;
        if (!DISCRETE) value = LOWER_SHARE * lesser(values[0][s], values[1][s]) + (1 - LOWER_SHARE) * value;
        return value + metrics.temperature * policy.entropy[s];
    }

    void prepare(long batch, int index, Tile& tile) {
        Column discounts = {};
        for (int row = 0; row < TILE; row++) ((float*)tile.share)[row] = row < rows_in(index) ? 1.f / BATCH : 0;
        observe(rows.next_observations, batch, index, tile);
        act(rows.noise, batch, index, tile, true);
        for (int c = 0; c < 2; c++) judge(0, targets[c], tile, policy.actions, values[c]);
        read(rows.rewards, 1, batch, index, &tile.targets), read(rows.discounts, 1, batch, index, &discounts);
        ALONG(s) tile.targets[s] += discounts[s] * soft_value(s);
        observe(rows.observations, batch, index, tile), read(rows.actions, ACTIONS, batch, index, tile.actions);
#ifdef EXPERT_ROWS
        act(rows.noise, batch, index, tile);
        __builtin_memcpy(tile.tried, policy.actions, sizeof(tile.tried));
        ALONG(s) tile.entropy[s] = policy.entropy[s];
#endif
    }

    // `loss` takes a vector's index and the critic's values of `actions`, and gives its part and the slope there.
    template <class Loss> void descend(Critic& critic, Tile& tile, const Column* actions, Loss loss) {
        put_actions(actions, tile);
        judge(0, critic, tile, actions, values[0]);
        ALONG(s) {
            auto [part, steepness] = loss(s, values[0][s]);
            metrics.critic_loss += total(part);
            for (int o = 0; o < Critic::OUTS; o++) slope[o][s] = DISCRETE ? steepness * actions[o][s] : steepness;
#ifdef LEAST_ERROR
            Lanes relative = (values[0][s] - tile.targets[s]) / (exponential(judging[0].out[1][s]) + float(LEAST_ERROR));
            slope[0][s] = tile.share[s] * clamp(relative, -LARGEST_PULL, LARGEST_PULL);
            slope[1][s] = tile.share[s] * float(SIZE_WEIGHT) * (1 - lesser(magnitude(relative), all(LARGEST_SURPRISE)));
#endif
        }
        judging[0].add_gradient(critic, *tile.inputs, slope, critic_gradient);
    }

    void add_critic_gradient(Critic& critic, int index, Tile& tile) {
#ifdef EXPERT_ROWS
        Column expert;
        for (int row = 0; row < TILE; row++) ((float*)expert)[row] = index * TILE + row < EXPERT_ROWS ? 1.f / EXPERT_ROWS : 0;
        descend(critic, tile, tile.tried, [&](int s, Lanes q) {
            Lanes value = q + metrics.temperature * tile.entropy[s], weight = expert[s] * float(START_WEIGHT);
            return START_WEIGHT > 0 ? Sloped{weight * value, weight} : Sloped{tile.share[s] * (value - tile.targets[s]), tile.share[s]};
        });
        descend(critic, tile, tile.actions, [&](int s, Lanes q) {
            Lanes reward = q - tile.targets[s], half = tile.share[s] * reward * float(0.25 / ALPHA);
            return Sloped{(half - expert[s]) * reward, 2 * half - expert[s]};
        });
#else
        descend(critic, tile, tile.actions, [&](int s, Lanes q) {
            Lanes error = q - tile.targets[s];
            return Sloped{tile.share[s] * error * error / 2, tile.share[s] * error};
        });
#endif
        ALONG(s) metrics.value += total(tile.share[s] * values[0][s]) / 2;
    }

    // Adds one critic's part of the slope at the actions. For continuous ones, that is where its value is lower.
    void add_action_slope(int c, const Tile& tile) {
        if constexpr (DISCRETE) {
            for (int a = 0; a < Critic::OUTS; a++) ALONG(s) slope[a][s] -= tile.share[s] / 2 * judging[c].out[a][s];
        } else {
            Column at_outputs[CONTINUOUS_OUTS] = {}, &weight = *at_outputs;
            ALONG(s) {
                Lanes own = values[c][s], other = values[1 - c][s];
                weight[s] = -tile.share[s] / 2 * (own < other ? all(1 + LOWER_SHARE) : own == other ? all(1) : all(1 - LOWER_SHARE));
            }
            Mask chosen = 0;
            for (int row = 0; row < TILE; row++) chosen |= (Mask)(((float*)weight)[row] != 0) << row;
            Critic& critic = critics[c].weights;
            judging[c].pull_back(critic, at_outputs, chosen);
            ALONG(s) for (int a = 0; a < INPUTS - OBSERVATIONS; a++) {
                Lanes found = dots(critic.w0[OBSERVATIONS + a], judging[c].first_slopes() + s * LANES);
                slope[a][s] += weight[s] != 0 ? found : Lanes{};
            }
        }
    }

    void add_actor_gradient(long call, int index, Tile& tile) {
        Column cloning = {};
        read(rows.cloning, 1, (call + 1) * POLICY_DELAY - 1, index, &cloning);
        act(rows.actor_noise, call, index, tile);
        for (int c = 0; c < 2; c++) judge(c, critics[c].weights, tile, policy.actions, values[c]);
        __builtin_memset(slope, 0, sizeof(slope));
        for (int c = 0; c < 2; c++) add_action_slope(c, tile);
        ALONG(s) {
            Lanes share = tile.share[s];
            Lanes loss = policy.pull_back(s, acting.out, tile.actions, metrics.temperature * share, cloning[s] * share, slope);
            metrics.actor_loss += total(loss - share * soft_value(s));
            metrics.entropy += total(share * policy.entropy[s]);
        }
        acting.add_gradient(actor.weights, *tile.inputs, slope, actor_gradient);
    }

    void run(long call, Trainable log_temperature) {
        const Rates& rates = ((const Rates*)rows.rates.first)[call];
        metrics = {0, 0, 0, 0, exponential(all(*log_temperature.weights))[0]};
        for (int step = 0; step < POLICY_DELAY; step++)
            for (int t = 0; t < TILES; t++) prepare(call * POLICY_DELAY + step, t, tiles[step][t]);
        // The critics share nothing but their targets, so each takes all its steps while it is in the cache.
        for (int c = 0; c < 2; c++) {
            Critic& critic = critics[c].weights;
            Metrics before = metrics;
            for (int step = 0; step < POLICY_DELAY; step++) {
                metrics = before;  // Only the last step is recorded.
                for (int t = 0; t < TILES; t++) add_critic_gradient(critic, t, tiles[step][t]);
                critics[c].step(critic_gradient, rates.critic[step]);
            }
            float rate = rates.target;
            for (int row = 0; row < Critic::ROWS; row++) ACROSS(at) {
                Lanes& target = lanes(targets[c].rows()[row] + at);
                target += rate * (lanes(critic.rows()[row] + at) - target);
            }
            targets[c].changed();
        }
        for (int t = 0; t < TILES; t++) add_actor_gradient(call, t, tiles[POLICY_DELAY - 1][t]);
        actor.step(actor_gradient, rates.actor);
        Lanes momentum = all(*log_temperature.momentum), variance = all(*log_temperature.variance);
        Lanes gradient = all(metrics.entropy - rates.target_entropy);
        *log_temperature.weights -= adam_step(momentum, variance, gradient, rates.temperature)[0];
        *log_temperature.momentum = momentum[0], *log_temperature.variance = variance[0];
    }

    void exchange(const State& state, bool save) {
        actor.exchange(state.actor, 0, 1, save);
        for (int c = 0; c < 2; c++) {
            critics[c].exchange(state.critic, c, 2, save), targets[c].exchange(state.target, c, 2, save);
            targets[c].changed();
        }
    }
};

extern "C" long workspace_bytes() { return sizeof(Update); }

// `update` is a workspace of zeros, or one that an earlier call left.
extern "C" void train(Update* update, const State* state, const Rows* rows, long calls, Metrics* metrics) {
    update->rows = *rows;
    update->exchange(*state, false);
    for (long call = 0; call < calls; call++) update->run(call, state->log_temperature);
    update->exchange(*state, true);
    *metrics = update->metrics;
}
