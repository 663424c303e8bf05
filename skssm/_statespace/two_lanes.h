/* Two doubles in one register: the two coordinates of a 2x2 block. Every 64-bit processor has
 * such registers, but compilers seldom find them by themselves in a recursion. */
#ifndef SKSSM_TWO_LANES_H
#define SKSSM_TWO_LANES_H

#include <string.h>

#if defined(__GNUC__) || defined(__clang__)
typedef double two __attribute__((vector_size(16)));
static inline two two_of(double a, double b) { return (two){a, b}; }
static inline double lane(two x, int i) { return x[i]; }
static inline two times(two a, two b) { return a * b; }
static inline two times_plus(two a, two b, two c) { return a * b + c; }
#else
typedef struct { double at[2]; } two;
static inline two two_of(double a, double b) { two x = {{a, b}}; return x; }
static inline double lane(two x, int i) { return x.at[i]; }
static inline two times(two a, two b) { return two_of(a.at[0] * b.at[0], a.at[1] * b.at[1]); }
static inline two times_plus(two a, two b, two c) {
    return two_of(a.at[0] * b.at[0] + c.at[0], a.at[1] * b.at[1] + c.at[1]);
}
#endif

static inline two both(double a) { return two_of(a, a); }
static inline two swapped(two x) { return two_of(lane(x, 1), lane(x, 0)); }
static inline double total(two x) { return lane(x, 0) + lane(x, 1); }
static inline two load(const void *source) { two x; memcpy(&x, source, sizeof x); return x; }
static inline void store(void *target, two x) { memcpy(target, &x, sizeof x); }

#endif
