// Arithmetic on the widest vectors that the processor has, in the vector syntax of g++ and clang++.
// No standard header is included: that keeps a build near one second.
#pragma once

#ifdef __clang__
#pragma clang diagnostic ignored "-Wpass-failed"  // A loop that is shorter than a vector may stay as it is.
#endif

#if defined(LANES)  // as a test asks, for vectors that its processor lacks
#elif defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX__)
#define LANES 8
#else
#define LANES 4
#endif

typedef float Lanes __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int Bits __attribute__((vector_size(4 * LANES)));
typedef unsigned Unsigned __attribute__((vector_size(4 * LANES)));
typedef unsigned long long Mask;

#define UNROLLED _Pragma("GCC unroll 16")

constexpr int round_up(int size, int unit) { return (size + unit - 1) / unit * unit; }

inline Lanes& lanes(float* at) { return *(Lanes*)at; }  // clang takes a reference to be aligned
inline Lanes lanes(const float* at) { return *(const Lanes*)at; }
inline Lanes all(float value) { return value - Lanes{}; }
inline Lanes lesser(Lanes a, Lanes b) { return b < a ? b : a; }  // a NaN in `a` survives these two
inline Lanes greater(Lanes a, Lanes b) { return b > a ? b : a; }
inline Lanes clamp(Lanes x, float low, float high) { return lesser(greater(x, all(low)), all(high)); }
inline Lanes magnitude(Lanes x) { return greater(x, -x); }

inline Lanes root(Lanes x) {
#pragma omp simd
    for (int lane = 0; lane < LANES; lane++) x[lane] = __builtin_sqrtf(x[lane]);
    return x;
}

// 2^n times a Taylor series in what remains.
inline Lanes exponential(Lanes x) {
    x = clamp(x, -80, 80);
    const float rounder = 12582912;  // 1.5 * 2^23: adding it leaves the nearest integer in the low bits
    Lanes shifted = x * 1.44269504f + rounder, n = shifted - rounder;
    Lanes rest = x - n * 0.693359375f + n * 2.12194440e-4f, series = 1.f / 120 + rest * (1.f / 720);
    series = 1 + rest * (1 + rest * (0.5f + rest * (1.f / 6 + rest * (1.f / 24 + rest * series))));
    return series * (Lanes)(((Unsigned)shifted << 23) + (Unsigned)all(1));
}

inline Lanes squash(Lanes x) {
    Lanes decay = exponential(-2 * magnitude(x)), size = (1 - decay) / (1 + decay);
    return x < 0 ? -size : size;
}

// log(1 + x) for x in [0, 1], as the series of 2 atanh(x / (2 + x)).
inline Lanes log_one_plus(Lanes x) {
    Lanes z = x / (2 + x), series = {};
    for (int power = 13; power > 0; power -= 2) series = 1.f / power + series * (z * z);
    return 2 * z * series;
}

// For x of 1 or more: square roots bring it below 2.
inline Lanes logarithm(Lanes x) { return 32 * log_one_plus(root(root(root(root(root(x))))) - 1); }

// A bit for each of 64 numbers, set unless it is 0 or less.
inline Mask positive(const float* numbers) {
    Mask mask = 0;
#if defined(__AVX512F__) && LANES == 16
    UNROLLED for (int i = 0; i < 64; i += 16)  // 2 is "less or equal", and 4 the usual rounding
        mask |= (Mask)__builtin_ia32_cmpps512_mask(lanes(numbers + i), Lanes{}, 2, 0xffff, 4) << i;
#elif defined(__AVX__)
    typedef float Eight __attribute__((vector_size(32), aligned(4), may_alias));
    UNROLLED for (int i = 0; i < 64; i += 8)
        mask |= (Mask)__builtin_ia32_movmskps256((Eight)(*(const Eight*)(numbers + i) <= 0)) << i;
#else
    UNROLLED for (int i = 0; i < 64; i += 16) {
        Bits bits = {};
        UNROLLED for (int j = 0; j < 16; j += 4) bits |= (lanes(numbers + i + j) <= 0) & (Bits{1, 2, 4, 8} << j);
        mask |= (Mask)(bits[0] | bits[1] | bits[2] | bits[3]) << i;
    }
#endif
    return ~mask;
}

// Halves the partial sums that two vectors hold, and interleaves them in runs of Span lanes.
template <int... Lane> struct Folding {
    static constexpr int source(int lane, int span, int half) {
        if (span == 1) return lane / 4 * 4 + lane % 4 / 2 + 2 * half + lane % 2 * LANES;
        return (lane ^ half * span) + (lane & span ? LANES : 0);
    }
    template <int Span, int Half> static Lanes pick(Lanes a, Lanes b) {
#ifdef __clang__
        return __builtin_shufflevector(a, b, source(Lane, Span, Half)...);
#else  // GCC has that only from version 12
        constexpr Bits order = {source(Lane, Span, Half)...};
        return __builtin_shuffle(a, b, order);
#endif
    }
};
template <int Count, int... Lane> struct Counted : Counted<Count - 1, Count - 1, Lane...> {};
template <int... Lane> struct Counted<0, Lane...> : Folding<Lane...> {};

// Lane i holds the sum over the lanes of vector i % Count.
template <int Count, int Span = LANES / 2> __attribute__((always_inline)) inline Lanes totals(const Lanes* vectors) {
    if constexpr (Span == 0) {
        return *vectors;
    } else {
        Lanes a = totals<Count, Span / 2>(vectors), b = Span < Count ? totals<Count, Span / 2>(vectors + Span) : a;
        return Counted<LANES>::pick<Span, 0>(a, b) + Counted<LANES>::pick<Span, 1>(a, b);
    }
}

inline float total(Lanes x) { return totals<1>(&x)[0]; }
