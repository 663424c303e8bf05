/* A pack holds one double for each of a few particles, and arithmetic acts on all at once. */
#ifndef SKSSM_PACK_H
#define SKSSM_PACK_H

#include <math.h>

#if defined(__GNUC__) && defined(__AVX2__)
#define PACK 4
#elif defined(__GNUC__)
#define PACK 2
#else
#define PACK 1
#endif

#if PACK == 1
typedef double Pack;
#define LANE(pack, l) (pack)
#else
typedef double Pack __attribute__((vector_size(8 * PACK), aligned(8), may_alias));
#define LANE(pack, l) (pack)[l]
#endif

static inline Pack pack_of(double value) {
    Pack zero = {0};
    return value - zero; /* which, unlike a sum, compiles to a plain broadcast */
}

static inline Pack pack_positive(Pack x) {
    for (int l = 0; l < PACK; l++) LANE(x, l) = LANE(x, l) > 0 ? LANE(x, l) : 0;
    return x;
}

static inline Pack pack_sqrt(Pack x) {
    for (int l = 0; l < PACK; l++) LANE(x, l) = sqrt(LANE(x, l));
    return x;
}

static inline Pack pack_reciprocal(Pack x) { return 1 / x; }

#endif
