/* Whether the processor and the operating system can run AVX2 and FMA instructions. */
#if defined(_MSC_VER) && defined(_M_X64)
#include <intrin.h>
static int processor_has_avx2(void) {
    const int fma_and_xsave = (1 << 12) | (1 << 27);
    int basic[4], extended[4];
    __cpuid(basic, 0);
    if (basic[0] < 7) return 0;
    __cpuid(basic, 1);
    __cpuidex(extended, 7, 0);
    return (basic[2] & fma_and_xsave) == fma_and_xsave && (_xgetbv(0) & 6) == 6 &&
           (extended[1] & (1 << 5));
}
#elif defined(__x86_64__)
static int processor_has_avx2(void) {
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}
#else
static int processor_has_avx2(void) { return 0; }
#endif
