/* Loops over particles, in plain C that compilers turn into vector instructions.
 *
 * States and log-densities are double. Noise and weights are float, which doubles the lanes:
 * their rounding error is far below the Monte Carlo error of any cloud that fits in memory.
 */
#ifndef SKSSM_LANES_H
#define SKSSM_LANES_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define LANES 16 /* two AVX2 vectors of floats, so that one need not wait for the other */
#define BLOCK 512 /* particles that go through all stages together, in the first-level cache */

/* A loop over lanes has to stay a loop for the vectoriser to see it. */
#if defined(__GNUC__) && !defined(__clang__)
#define EACH_LANE(l) _Pragma("GCC unroll 1") for (int l = 0; l < LANES; l++)
#else
#define EACH_LANE(l) for (int l = 0; l < LANES; l++)
#endif

#if defined(__GNUC__)
#define UNROLLED _Pragma("GCC unroll 8")
/* For a whole loop: its call costs nothing, and a copy in each caller would slow the build. */
#define OUTLINED static __attribute__((noinline, unused))
#else
#define UNROLLED
#define OUTLINED static
#endif

/* Elementary functions, good to about six digits: Taylor series after a reduction of the range,
 * which works on a float's 23 bits of mantissa and its exponent's bias of 127. */

#define LN_2 0.69314718f
#define HALF_PI 1.57079633f
#define BITS_OF_ROOT_HALF 0x3f3504f3

static inline float float_from_bits(int32_t bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

/* For positive, normal x. */
static inline float lane_log(float x) {
    int32_t bits;
    memcpy(&bits, &x, sizeof bits);
    int32_t exponent = (bits - BITS_OF_ROOT_HALF) >> 23; /* leaves a mantissa near 1 */
    float mantissa = float_from_bits(bits - exponent * (1 << 23));
    float s = (mantissa - 1) / (mantissa + 1), t = s * s;
    return s * (2 + t * (2.f / 3 + t * (2.f / 5 + t * (2.f / 7)))) + exponent * LN_2;
}

#define EXP_LIMIT 80 /* a float overflows at exp(88.7) */

/* For |x| <= EXP_LIMIT. The terms are paired so that they do not wait for each other. */
static inline float bounded_exp(float x) {
    int32_t biased = (int32_t)(x * (1 / LN_2) + 127.5f);
    float r = x - (biased - 127) * LN_2, t = r * r;
    float tail = (0.5f + r * (1.f / 6)) + t * (1.f / 24 + r * (1.f / 120));
    return (1 + r + t * tail) * float_from_bits(biased << 23);
}

/* Saturates beyond EXP_LIMIT. */
static inline float lane_exp(float x) {
    x = x > -EXP_LIMIT ? x : -EXP_LIMIT;
    return bounded_exp(x < EXP_LIMIT ? x : EXP_LIMIT);
}

/* For |x| <= pi / 2. */
static inline float lane_sin(float x) {
    float t = x * x;
    float tail = (1.f / 120 - t * (1.f / 5040)) + t * t * (1.f / 362880);
    return x * (1 - t * (1.f / 6) + t * t * tail);
}

static inline float lane_log_add(float a, float b) {
    return (a > b ? a : b) + lane_log(1 + lane_exp(-fabsf(a - b)));
}

/* Random numbers: one xoshiro128++ generator (Blackman and Vigna) in each lane.
 * Every function takes n <= BLOCK and an output of BLOCK values. */

typedef struct {
    uint32_t words[4][LANES];
} Random;

#define RANDOM_WORDS (4 * LANES)

/* Points that go round the circle in equal strides from a random start. Each alone is uniform,
 * and any run of them covers the circle evenly, so rare large steps come in their due number. */
typedef struct {
    uint32_t position, stride;
} Spiral;

#define FULL_TURN (UINT32_MAX + 1.)

static inline uint32_t rotate(uint32_t x, int by) { return (x << by) | (x >> (32 - by)); }

OUTLINED void draw_bits(Random *__restrict random, uint32_t *__restrict out, int n) {
    for (ptrdiff_t i = 0; i < n; i += LANES, out += LANES) {
        EACH_LANE(l) {
            uint32_t a = random->words[0][l], b = random->words[1][l];
            uint32_t c = random->words[2][l] ^ a, d = random->words[3][l];
            out[l] = rotate(a + d, 7) + a;
            d ^= b;
            random->words[0][l] = a ^ d;
            random->words[1][l] = b ^ c;
            random->words[2][l] = c ^ (b << 9);
            random->words[3][l] = rotate(d, 11);
        }
    }
}

/* In (0, 1], from the upper 31 bits; finest near 0, where the tails come from. */
static inline float unit_interval(uint32_t bits) {
    return ((int32_t)(bits >> 1) + 0.5f) * (1.f / (1u << 31));
}

static inline float signed_by_last_bit(float x, uint32_t bits) { return bits & 1 ? -x : x; }

OUTLINED void draw_uniform(Random *random, float *__restrict out, int n) {
    uint32_t bits[BLOCK];
    draw_bits(random, bits, n);
    for (ptrdiff_t i = 0; i < n; i++) out[i] = unit_interval(bits[i]);
}

/* The stride is a continued fraction of random terms from 1 to 3, which keeps it far from simple
 * ratios. A new one at each row keeps the rows unrelated. */
OUTLINED Spiral draw_spiral(Random *random) {
    uint32_t bits[LANES];
    double numerator = 0, denominator = 1;
    draw_bits(random, bits, LANES);
    for (int term = 0; term < 2 * LANES; term++) {
        uint32_t half = term & 1 ? bits[term / 2] >> 16 : bits[term / 2] & 0xffff;
        double next = (1 + (3 * half >> 16)) * denominator + numerator;
        numerator = denominator, denominator = next;
    }
    draw_bits(random, bits, LANES);
    Spiral spiral = {bits[0], (uint32_t)(FULL_TURN * numerator / denominator)};
    return spiral;
}

/* The leading bit goes last, where the laws below take their sign. */
OUTLINED void follow_spiral(Spiral *spiral, uint32_t *__restrict out, int n) {
    uint32_t position = spiral->position, stride = spiral->stride;
    for (ptrdiff_t i = 0; i < n; i++, position += stride) out[i] = rotate(position, 1);
    spiral->position = position;
}

/* Box and Muller's pairs, from (n + 1) / 2 words of each kind. */
static inline void to_normal(const uint32_t *radial, const uint32_t *angular, float *__restrict out,
                             int n) {
    float radii[BLOCK / 2];
    int half = (n + 1) / 2;
    for (ptrdiff_t i = 0; i < half; i++) radii[i] = fabsf(2 * lane_log(unit_interval(radial[i])));
    for (ptrdiff_t i = 0; i < half; i++) {
        float radius = sqrtf(radii[i]), angle = HALF_PI * unit_interval(angular[i]);
        out[i] = signed_by_last_bit(radius * lane_sin(angle), radial[i]);
        out[half + i] = signed_by_last_bit(radius * lane_sin(HALF_PI - angle), angular[i]);
    }
}

static inline void to_cauchy(const uint32_t *bits, float *__restrict out, int n) {
    for (ptrdiff_t i = 0; i < n; i++) {
        float angle = HALF_PI * unit_interval(bits[i]);
        out[i] = signed_by_last_bit(lane_sin(HALF_PI - angle) / lane_sin(angle), bits[i]);
    }
}

/* Bailey's polar form, which needs no rejection. */
static inline void to_student(const uint32_t *radial, const uint32_t *angular, float degrees,
                              float *__restrict out, int n) {
    for (ptrdiff_t i = 0; i < n; i++) out[i] = -2 / degrees * lane_log(unit_interval(radial[i]));
    for (ptrdiff_t i = 0; i < n; i++) out[i] = degrees * fabsf(lane_exp(out[i]) - 1);
    for (ptrdiff_t i = 0; i < n; i++) {
        float sine = lane_sin(HALF_PI * unit_interval(angular[i]));
        out[i] = signed_by_last_bit(sqrtf(out[i]) * sine, radial[i]);
    }
}

OUTLINED void draw_normal(Random *random, float *__restrict out, int n) {
    uint32_t radial[BLOCK / 2], angular[BLOCK / 2];
    draw_bits(random, radial, (n + 1) / 2);
    draw_bits(random, angular, (n + 1) / 2);
    to_normal(radial, angular, out, n);
}

/* Reductions. Each lane keeps its own total, as compilers may not reorder a sum. */

#define REDUCE(type, start, combine, term)                                  \
    type lanes[LANES], result = start;                                      \
    int whole = n - n % LANES;                                              \
    EACH_LANE(l) lanes[l] = start;                                          \
    for (ptrdiff_t first = 0; first < whole; first += LANES) {              \
        EACH_LANE(l) {                                                      \
            ptrdiff_t i = first + l;                                        \
            lanes[l] = combine(lanes[l], term);                             \
        }                                                                   \
    }                                                                       \
    for (ptrdiff_t i = whole; i < n; i++) result = combine(result, term);   \
    EACH_LANE(l) result = combine(result, lanes[l]);                        \
    return result

#define ADD(a, b) ((a) + (b))
#define LARGER(a, b) ((a) > (b) ? (a) : (b))

#define LOWEST_PEAK -1e300 /* finite, so that -inf less a peak is no NaN */

OUTLINED double largest(const double *x, int n) { REDUCE(double, LOWEST_PEAK, LARGER, x[i]); }

static inline float sum_weights(const float *w, int n) { REDUCE(float, 0, ADD, w[i]); }

OUTLINED float sum_squared_weights(const float *w, int n) {
    REDUCE(float, 0, ADD, w[i] * w[i]);
}

OUTLINED double weighted_sum(const float *w, const double *x, double center, int n) {
    REDUCE(double, 0, ADD, w[i] * (x[i] - center));
}

OUTLINED double weighted_squares(const float *w, const double *x, double center, int n) {
    REDUCE(double, 0, ADD, w[i] * (x[i] - center) * (x[i] - center));
}

/* Weights, ancestors and resampling */

OUTLINED float *fill_ones(float *weights, ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) weights[i] = 1;
    return weights;
}

OUTLINED int32_t *count_up(int32_t *index, int n) {
    for (int i = 0; i < n; i++) index[i] = i;
    return index;
}

#define NEGLIGIBLE -40 /* a log-weight whose square is nearly subnormal, which is slow */

/* Negligible weights become 0. */
OUTLINED void exponentiate(const double *__restrict log_weights, double peak,
                           float *__restrict weights, int n) {
    for (ptrdiff_t i = 0; i < n; i++) {
        float below = (float)(log_weights[i] - peak);
        weights[i] = below > NEGLIGIBLE ? below : NEGLIGIBLE;
    }
    for (ptrdiff_t i = 0; i < n; i++) {
        float weight = bounded_exp(weights[i]);
        weights[i] = weights[i] > NEGLIGIBLE ? weight : 0;
    }
}

OUTLINED void pick_states(const double *states, const int32_t *index, int n, double *out) {
    UNROLLED for (ptrdiff_t i = 0; i < n; i++) out[i] = states[index[i]];
}

/* Follow `index` one map further back. `out` may be `index`. */
OUTLINED void compose(const int32_t *parents, const int32_t *index, int n, int32_t *out) {
    UNROLLED for (ptrdiff_t i = 0; i < n; i++) out[i] = parents[index[i]];
}

#define COPIES 4 /* spare entries that a list of parents needs at its end */

#define POINT 28 /* binary digits after the point, in a position along the draws */
#define ROUNDING_MARGIN 1.001 /* well above a float's relative error */

static inline float largest_weight(const float *w, int n) { REDUCE(float, 0, LARGER, w[i]); }

/* Systematic resampling without branches: each particle writes COPIES entries whatever it is due,
 * and the next overwrites the excess. */
static inline uint64_t place_small_families(const float *__restrict weights, int32_t first, int n,
                                            float scale, uint64_t position,
                                            int32_t *__restrict parents) {
    uint32_t shares[BLOCK];
    int32_t family[COPIES];
    for (ptrdiff_t i = 0; i < n; i++) shares[i] = (int32_t)(weights[first + i] * scale);
    for (int copy = 0; copy < COPIES; copy++) family[copy] = first;
    UNROLLED for (ptrdiff_t i = 0; i < n; i++) {
        memcpy(parents + (position >> POINT), family, sizeof family);
        for (int copy = 0; copy < COPIES; copy++) family[copy]++;
        position += shares[i];
    }
    return position;
}

static inline uint64_t place_families(const float *__restrict weights, int32_t first, int n,
                                      double scale, uint64_t position, int32_t *__restrict parents,
                                      int64_t n_draws) {
    for (int32_t i = first; i < first + n; i++) {
        int64_t filled = position >> POINT;
        position += (int64_t)(weights[i] * scale);
        int64_t due = position >> POINT;
        if (due > n_draws) position = (uint64_t)(due = n_draws) << POINT;
        do {
            for (int copy = 0; copy < COPIES; copy++) parents[filled + copy] = i;
        } while ((filled += COPIES) < due);
    }
    return position;
}

OUTLINED void resample_systematic(const float *__restrict weights, int n, double total,
                                  uint32_t offset, int32_t *__restrict parents, int n_draws) {
    double scale = n_draws / total, one = 1 << POINT;
    uint64_t position = offset >> (32 - POINT);
    for (int32_t first = 0; first < n; first += BLOCK) {
        int size = n - first < BLOCK ? n - first : BLOCK;
        double most = ROUNDING_MARGIN * scale * largest_weight(weights + first, size);
        position = most < COPIES && position / one + size * most < n_draws
            ? place_small_families(weights, first, size, scale * one, position, parents)
            : place_families(weights, first, size, scale * one, position, parents, n_draws);
    }
    int64_t filled = position >> POINT;
    /* Rounding can leave the last draw unassigned. */
    int32_t last = n - 1;
    while (filled < n_draws && last > 0 && weights[last] == 0) last--;
    for (; filled < n_draws; filled++) parents[filled] = last;
}

#endif
