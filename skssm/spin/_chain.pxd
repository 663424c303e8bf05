"""The adaptive model's Markov chain, in which each row is background or part of a burst.

A row's deviation d is its distance from the background: the difference of the logarithms or, for
counts, the signed root of the Poisson deviance. Given the row before, with e = d / spread,

    background after background:  e is AR(1), with Student's t innovations
    background after a burst:     e is Student's t
    a burst after background:     its size is drawn from a mixture of a few Gaussians
    a burst after a burst:        it keeps its size, swells or fades, or draws a new one

`sizes` is (n_sizes, 3): a rise of the log background, its exponential, and its probability.
"""

from libc.math cimport M_PI, copysign, exp, fabs, lgamma, log, log1p, sqrt

cdef enum:
    MOST_SIZES = 24

cdef enum:  # the steps of the chain
    STAYS_QUIET
    STARTS
    ENDS
    GOES_ON

cdef struct Chain:
    bint counts
    bint two_sided  # whether a burst may fall as well as rise
    double correlation
    double tail  # degrees of freedom
    double peak  # the density of that Student's t at 0
    double start_chance  # per row of background
    double end_chance  # per row of a burst

cdef struct Row:
    double deviation
    double spread  # 0 if there is no such row
    double as_burst  # the density of the deviation in a new burst

cdef extern from *:
    """
    #define SIZE_SPREAD 0.2
    #define KEEPS_SIZE 0.8
    #define SWELL 0.25
    #define FORGETS 0.01
    #define DROPOUT_CHANCE 0.002
    #define WILD_WIDTH 10.0
    #define NEGLIGIBLE 1e-150
    #define FARTHEST_SIZE 100.0
    """
    const double SIZE_SPREAD  # of each size, so that neighbours in a ratio of 1.4 overlap
    const double KEEPS_SIZE  # the chance, from one row of a burst to the next
    const double SWELL  # of its size in a row, half of those times: a hump of about 12 rows
    const double FORGETS  # the chance that the background ignores the row before, as a dropout's
    const double DROPOUT_CHANCE  # per row: enough that a dropout costs the score little
    const double WILD_WIDTH  # in spreads, of dropouts and of rows at excluded phases
    const double NEGLIGIBLE  # a density whose square is still a number
    const double FARTHEST_SIZE  # squared standard deviations: a size further away adds nothing


cdef inline double forward(double *in_burst, const double *step) noexcept nogil:
    """Carry the probability of a burst on by a row, and return that row's density."""
    cdef double quiet = (1 - in_burst[0]) * step[STAYS_QUIET] + in_burst[0] * step[ENDS]
    cdef double burst = (1 - in_burst[0]) * step[STARTS] + in_burst[0] * step[GOES_ON]
    in_burst[0] = burst / (quiet + burst)
    return quiet + burst


cdef inline void weigh_steps(
    const Row *row, const Row *previous, const Chain *chain, double *step
) noexcept nogil:
    """Give each step's probability times the row's density after it."""
    cdef double rho = chain.correlation, tail = chain.tail, peak = chain.peak, kept = row.as_burst
    cdef double expected, change, steady, swelling
    cdef double fresh = _student(row.deviation, row.spread, tail, peak), carried = fresh
    cdef double dropout = 2 * DROPOUT_CHANCE * wild(row) * (row.deviation < 0) + NEGLIGIBLE
    if previous.spread and rho:
        expected = rho * previous.deviation * row.spread / previous.spread
        carried = FORGETS * fresh + (1 - FORGETS) * _student(
            row.deviation - expected, row.spread * sqrt(1 - rho * rho), tail, peak
        )
    if previous.spread and row.as_burst > NEGLIGIBLE:
        change, steady = row.deviation - previous.deviation, row.spread * sqrt(2 - 2 * rho)
        swelling = sqrt(steady * steady + (SWELL * previous.deviation) ** 2)
        kept = (_student(change, steady, tail, peak) + gauss(change, swelling)) / 2
        # Metropolis's factor keeps a burst from fading into a copy of the background.
        kept *= min(1.0, row.as_burst / previous.as_burst)
    step[STAYS_QUIET] = (1 - chain.start_chance) * ((1 - DROPOUT_CHANCE) * carried + dropout)
    step[STARTS] = chain.start_chance * row.as_burst
    step[ENDS] = chain.end_chance * ((1 - DROPOUT_CHANCE) * fresh + dropout)
    step[GOES_ON] = (1 - chain.end_chance) * (KEEPS_SIZE * kept + (1 - KEEPS_SIZE) * row.as_burst)


cdef inline double as_burst(
    double value,
    double mean,
    const Row *row,
    const Chain *chain,
    const double[:, ::1] sizes,
    double *by_size,
) noexcept nogil:
    """Return the row's density in a new burst, and give the part of each size in it."""
    cdef Py_ssize_t k
    cdef double squared, variance, rate = 0, total = 0
    if not (row.deviation > 0 or chain.two_sided):
        return NEGLIGIBLE
    if chain.counts:
        rate = exp(mean)
    for k in range(sizes.shape[0]):
        variance = (SIZE_SPREAD * sizes[k, 0]) ** 2
        if chain.counts:
            variance *= max(value, 1.0)
            squared = row.deviation ** 2 + 2 * (rate * (sizes[k, 1] - 1) - value * sizes[k, 0])
        else:
            squared = (fabs(row.deviation) - sizes[k, 0]) ** 2
        variance += row.spread * row.spread
        by_size[k] = 0
        if squared < FARTHEST_SIZE * variance:
            by_size[k] = sizes[k, 2] * exp(-squared / (2 * variance)) / sqrt(2 * M_PI * variance)
            by_size[k] /= 1 + chain.two_sided
            total += by_size[k]
    # A rise beyond every size is a burst all the same.
    if fabs(row.deviation) > sizes[sizes.shape[0] - 1, 0] and not chain.counts:
        total += DROPOUT_CHANCE * wild(row)
    return total + NEGLIGIBLE


# Densities

cdef inline double count_deviation(double count, double log_rate) noexcept nogil:
    cdef double rate = exp(log_rate)
    cdef double half = rate - count + (count * (log(count) - log_rate) if count > 0 else 0)
    return copysign(sqrt(2 * fabs(half)), count - rate)


cdef inline double log_count_measure(double count) noexcept nogil:
    """Turn a density of the deviation into the count's probability, exactly so if Poisson."""
    return log(2 * M_PI) / 2 - count - lgamma(count + 1) + (count * log(count) if count > 0 else 0)


cdef inline double _student(double x, double scale, double tail, double peak) noexcept nogil:
    return peak / scale * exp(-(tail + 1) / 2 * log1p(x * x / (scale * scale * tail)))


cdef inline double gauss(double x, double scale) noexcept nogil:
    return exp(-x * x / (2 * scale * scale)) / (sqrt(2 * M_PI) * scale)


cdef inline double wild(const Row *row) noexcept nogil:
    """A wide Cauchy density."""
    cdef double width = WILD_WIDTH * row.spread
    return width / (M_PI * (width * width + row.deviation * row.deviation))
