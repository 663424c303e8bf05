# Random numbers and the noise laws. Each routine works on a flat run of at most BLOCK values.
#
# Included by kernels.pxi. Expects its imports, and memory.

cdef enum Family:
    GAUSSIAN
    STUDENT  # Cauchy at one degree of freedom
    MIXTURE


cdef struct Noise:
    Family family
    double scale
    double degrees
    double wide_weight  # of a mixture's wider Gaussian
    double wide_ratio
    double log_constant
    double largest_variance  # that the mixture Kalman filter may draw


cdef Noise read_noise(law) except *:
    """Convert a tuple (family, scale, degrees, wide_weight, wide_ratio)."""
    cdef Noise noise
    family, noise.scale, noise.degrees, noise.wide_weight, noise.wide_ratio = law
    require(noise.scale > 0 and noise.degrees > 0, "scales and degrees must be positive")
    if family == "cauchy":
        family, noise.degrees = "student_t", 1
    noise.family = <Family><int>("gaussian", "student_t", "mixture").index(family)
    noise.log_constant = -log(noise.scale) - 0.5 * log(2 * M_PI)
    if noise.family == STUDENT:
        noise.log_constant += (
            lgamma((noise.degrees + 1) / 2) - lgamma(noise.degrees / 2)
            - 0.5 * log(noise.degrees / 2)
        )
    return noise


cdef int seed_random(Random* random, seed, int stream) except -1:
    words = np.random.SeedSequence([seed, stream]).generate_state(RANDOM_WORDS)
    return copy_in(words, "uint32", random, sizeof(Random))


cdef inline uint32_t draw_word(Random* random) noexcept nogil:
    cdef uint32_t bits[LANES]
    draw_bits(random, bits, 1)
    return bits[0]


cdef void draw_noise(
    const Noise* noise, Random* random, Spiral* spiral, float* out, int n
) noexcept nogil:
    """Draw up to BLOCK values at unit scale. Each follows the law, but they are not independent.

    Gaussian values come in opposite pairs, which halves the work, and the spiral rations the
    heavy tails, which cuts the Monte Carlo variance.
    """
    cdef uint32_t tails[BLOCK]
    cdef uint32_t angles[BLOCK]
    cdef float wide_weight = noise.wide_weight, wide_ratio = noise.wide_ratio
    cdef Py_ssize_t i, half = (n + 1) // 2
    if noise.family != GAUSSIAN:
        follow_spiral(spiral, tails, n)
    if noise.family != STUDENT:
        draw_normal(random, out, half)
        for i in range(n - half):
            out[half + i] = -out[i]
    elif noise.degrees == 1:
        to_cauchy(tails, out, n)
    else:
        draw_bits(random, angles, n)
        to_student(tails, angles, noise.degrees, out, n)
    if noise.family == MIXTURE:
        for i in range(n):
            out[i] *= wide_ratio if unit_interval(tails[i]) < wide_weight else <float>1


cdef void to_log_density(const Noise* noise, double* values, int n) noexcept nogil:
    """Replace each value of the noise by its log-density."""
    cdef double constant = noise.log_constant, precision = 1 / (noise.scale * noise.scale)
    cdef double power = (noise.degrees + 1) / 2, narrow, wide, wide_precision, odds
    cdef float square
    cdef Py_ssize_t i
    if noise.family == GAUSSIAN:
        for i in range(n):
            values[i] = constant - 0.5 * precision * values[i] * values[i]
    elif noise.family == STUDENT:
        precision /= noise.degrees
        for i in range(n):
            square = <float>(precision * values[i] * values[i])
            values[i] = constant - power * lane_log(<float>1 + min(square, <float>FLT_MAX))
    else:
        wide_precision = precision / (noise.wide_ratio * noise.wide_ratio)
        constant += log(noise.wide_weight / noise.wide_ratio)
        odds = log((1 - noise.wide_weight) * noise.wide_ratio / noise.wide_weight)
        for i in range(n):
            narrow = odds - 0.5 * precision * values[i] * values[i]
            wide = -0.5 * wide_precision * values[i] * values[i]
            values[i] = constant + wide + lane_log_add(0, <float>(narrow - wide))


cdef float SMALLEST_ROOT = 1e-10  # whose cube is still a normal float, and always rejected


cdef void to_chi_squared(Random* random, double degrees, float* values, int n) noexcept nogil:
    """Turn up to BLOCK uniform values into chi-squared ones, small ones into small ones.

    Marsaglia and Tsang's method draws with two more degrees of freedom, and a power of the uniform
    value takes those off again.
    """
    cdef float normal[BLOCK]
    cdef float uniform[BLOCK]
    cdef float drawn[BLOCK]
    # Their d and c, for a gamma law of shape degrees / 2 + 1.
    cdef float shape = degrees / 2 + 2.0 / 3, step = 1 / sqrt(9 * shape), power = 2 / degrees
    cdef float root, cube, limit
    cdef Py_ssize_t i, wanted, filled = 0
    while filled < n:
        wanted = n - filled
        draw_normal(random, normal, wanted)
        draw_uniform(random, uniform, wanted)
        for i in range(wanted):
            root = max(<float>1 + step * normal[i], SMALLEST_ROOT)
            cube = root * root * root
            limit = <float>0.5 * normal[i] * normal[i] + shape * (<float>1 - cube + lane_log(cube))
            normal[i], uniform[i] = cube, limit - lane_log(uniform[i])
        for i in range(wanted):
            drawn[filled] = normal[i]
            filled += uniform[i] > 0
    for i in range(n):
        values[i] = (shape + shape) * drawn[i] * lane_exp(power * lane_log(values[i]))
