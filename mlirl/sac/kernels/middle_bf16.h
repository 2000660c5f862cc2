// The products of middle.h with their factors rounded to bf16, and their sums in float32. It needs AVX512-BF16 and VBMI2.
// An instruction sums two products in each lane, so the active units are listed, and taken two at a time.
#pragma once
#include "products.h"

typedef short Words __attribute__((vector_size(64), may_alias));

// Rows are cut to SPAN numbers, so that a panel of SPAN rows stays in the first cache.
constexpr int SPAN = WIDE % 128 ? 64 : 128, SPANS = WIDE / SPAN, PIECES = SPAN / 32;
typedef Words Piece[PIECES];

#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, Words{__VA_ARGS__})
#endif
#define FOUR(i) i, i + 1, i + 2, i + 3
#define ZIP(i) i, i + 32, i + 1, i + 33, i + 2, i + 34, i + 3, i + 35

// Instructions are named, since the compilers' builtins differ and their headers double the time of a build.
inline Words rounded(const float* low, const float* high) {
    Words words;
    asm("vcvtne2ps2bf16 %1, %2, %0" : "=v"(words) : "v"(lanes(low)), "v"(lanes(high)));
    return words;
}

inline void add_pairs(Lanes& sum, Words left, Words right) { asm("vdpbf16ps %2, %1, %0" : "+v"(sum) : "v"(left), "v"(right)); }
inline void add_pairs(Lanes& sum, Words left, const Words* right) { asm("vdpbf16ps %2, %1, %0" : "+v"(sum) : "v"(left), "m"(*right)); }

inline Words compressed(Words words, unsigned mask) {
    asm("vpcompressw %0, %0%{%1%}%{z%}" : "+v"(words) : "Yk"(mask));
    return words;
}

inline Lanes expanded(const float* listed, unsigned short mask) {
    Lanes numbers = *(const Lanes*)listed;
    asm("vexpandps %0, %0%{%1%}%{z%}" : "+v"(numbers) : "Yk"(mask));
    return numbers;
}

template <int Rows> struct alignas(64) Panels {
    Piece rows[SPANS][Rows];

    // The order is such that the cheapest interleaving of two rows puts the columns back in theirs.
    void take(int row, const float* numbers) {
        UNROLLED for (int at = 0; at < WIDE; at += 32) {
            Words words = rounded(numbers + at, numbers + at + 16);
            rows[at / SPAN][row][at % SPAN / 32] =
                SHUFFLE(words, words, FOUR(0), FOUR(16), FOUR(4), FOUR(20), FOUR(8), FOUR(24), FOUR(12), FOUR(28));
        }
    }
};

struct Rounded : Panels<WIDE> {
    void take(const Row* weights) {
        for (int row = 0; row < WIDE; row++) Panels::take(row, weights[row]);
    }
};

// The factors that are not 0, among Size, and where in a panel their rows begin.
template <int Size> struct alignas(64) Active {
    unsigned short factors[Size], offsets[Size];
    int count;

    template <class Group> void list(Group group, const Mask* masks, int mask_step) {
        constexpr Words order = {FOUR(0), FOUR(4), FOUR(8), FOUR(12), FOUR(16), FOUR(20), FOUR(24), FOUR(28)};
        auto put = [](unsigned short* at, Words words) { __builtin_memcpy(at, &words, sizeof(words)); };
        UNROLLED for (int at = 32; at < Size; at += 32) put(factors + at, Words{});
        int found = 0;
        UNROLLED for (int at = 0; at < Size; at += 32) {
            unsigned mask = masks[at / 64 * mask_step] >> at % 64;
            put(factors + found, compressed(group(at), mask));
            put(offsets + found, compressed((order + short(at)) * short(sizeof(Piece)), mask));
            found += __builtin_popcount(mask);
        }
        count = found;
    }

    const Words* row(const Piece* panel, long i) const {
        const char* first = (const char*)panel + offsets[i];
        asm("" : "+r"(first));  // as in `sparse_product`
        return (const Words*)first;
    }
};

// out[i] = start + the sum of lists[i]'s factors times their rows. Two at once hide the instruction's latency.
template <int Size> __attribute__((noinline))
void listed_product(int outs, const Active<Size>* lists, const Piece* panel, float* out, const float* bias) {
    for (int first = 0; first < outs; first += 2, lists += 2, out += 2 * PITCH) {
        Lanes sums[2][2 * PIECES];
        UNROLLED for (int i = 0; i < 2; i++) UNROLLED for (int s = 0; s < 2 * PIECES; s++)
            sums[i][s] = lanes((bias ? bias : out + i * PITCH) + s * LANES);
        int count = lists[0].count > lists[1].count ? lists[0].count : lists[1].count;
        for (long k = 0; k < count; k += 2)
            UNROLLED for (int i = 0; i < 2; i++) {
                int pair;
                __builtin_memcpy(&pair, lists[i].factors + k, 4);
                Words factors = (Words)(pair + Bits{});
                const Words *one = lists[i].row(panel, k), *other = lists[i].row(panel, k + 1);
                UNROLLED for (int s = 0; s < PIECES; s++) {
                    Words a = one[s], b = other[s];
                    asm("" : "+v"(a), "+v"(b));  // Or each is loaded twice.
                    add_pairs(sums[i][2 * s], factors, SHUFFLE(a, b, ZIP(0), ZIP(8), ZIP(16), ZIP(24)));
                    add_pairs(sums[i][2 * s + 1], factors, SHUFFLE(a, b, ZIP(4), ZIP(12), ZIP(20), ZIP(28)));
                }
            }
        UNROLLED for (int i = 0; i < 2; i++) UNROLLED for (int s = 0; s < 2 * PIECES; s++)
            lanes(out + i * PITCH + s * LANES) = sums[i][s];
    }
}

struct Middle {
    Mask active[MASKS][64];  // the first layer's units, for each row
    Active<SPAN> units[SPANS][TILE];
    Panels<TILE> slopes;
    Active<64> rows[64];

    void note(int row, const float* first) {
        for (int m = 0; m < MASKS; m++) active[m][row] = positive(first + 64 * m);
        for (int k = 0; k < SPANS; k++, first += SPAN)
            units[k][row].list([&](int at) { return rounded(first + at, first + at + 16); }, &active[k * SPAN / 64][row], 64);
    }

    template <class Net> void run(const Net& net, const Row*, Row* second) {
        for (int c = 0; c < SPANS; c++)
            for (int k = 0; k < SPANS; k++)
                listed_product(TILE, units[k], net.rounded.rows[c] + k * SPAN, *second + c * SPAN, k ? nullptr : net.b1 + c * SPAN);
    }

    // A row's dot products are made in the order of its list, and then spread out to their units.
    template <class Net> __attribute__((noinline)) void pull_back(const Net& net, Mask chosen, const Row* second, Row* first) {
        EACH_BIT(row, chosen) slopes.take(row, second[row]);
        for (int k = 0; k < SPANS; k++)
            for (int c = 0; c < SPANS; c++)
                EACH_BIT(row, chosen) {
                    const Active<SPAN>& list = units[k][row];
                    Words own[PIECES];
                    UNROLLED for (int s = 0; s < PIECES; s++) own[s] = slopes.rows[c][row][s];
                    for (long at = 0; at < list.count; at += LANES) {
                        Lanes sums[LANES] = {};
                        UNROLLED for (int i = 0; i < LANES; i++) {
                            const Words* weights = list.row(net.rounded.rows[c] + k * SPAN, at + i);
                            UNROLLED for (int s = 0; s < PIECES; s++) add_pairs(sums[i], own[s], weights + s);
                        }
                        Lanes& found = lanes(first[row] + k * SPAN + at);
                        found = (c ? found : Lanes{}) + totals<LANES>(sums);
                    }
                }
        EACH_BIT(row, chosen)
            for (int k = 0; k < SPANS; k++) {
                float* span = first[row] + k * SPAN;
                int left_in_list = units[k][row].count;
                UNROLLED for (int at = SPAN - LANES; at >= 0; at -= LANES) {
                    unsigned short mask = active[(k * SPAN + at) / 64][row] >> at % 64;
                    lanes(span + at) = expanded(span + (left_in_list -= __builtin_popcount(mask)), mask);
                }
            }
    }

    // For 16 units, the activations of 32 rows. Five rounds of interleaving transpose them.
    static void columns(const Row* first, int row, int unit, Words (&out)[16]) {
        UNROLLED for (int i = 0; i < 16; i++)
            out[i] = rounded(first[(row + 2 * i) % TILE] + unit, first[(row + 2 * i + 1) % TILE] + unit);
        UNROLLED for (int round = 0; round < 5; round++) {
            Words next[16];
            UNROLLED for (int i = 0; i < 8; i++) {
                next[2 * i] = SHUFFLE(out[i], out[i + 8], ZIP(0), ZIP(4), ZIP(8), ZIP(12));
                next[2 * i + 1] = SHUFFLE(out[i], out[i + 8], ZIP(16), ZIP(20), ZIP(24), ZIP(28));
            }
            UNROLLED for (int i = 0; i < 16; i++) out[i] = next[i];
        }
    }

    // It follows a `pull_back` of the whole tile.
    __attribute__((noinline)) void add_gradient(const Row* first, const Row*, Row* gradient) {
        for (int m = 0; m < MASKS; m++) {
            Mask masks[64];
            __builtin_memcpy(masks, active[m], sizeof(masks));
            transpose(masks);
            for (int unit = 0; unit < 64; unit += 16) {
                Words halves[2][16];
                UNROLLED for (int h = 0; h < 2; h++) columns(first, 32 * h, 64 * m + unit, halves[h]);
                for (int i = 0; i < 16; i++) rows[unit + i].list([&](int at) { return halves[at / 32][i]; }, masks + unit + i, 0);
            }
            for (int c = 0; c < SPANS; c++) listed_product(64, rows, slopes.rows[c], gradient[64 * m] + c * SPAN, nullptr);
        }
    }
};
