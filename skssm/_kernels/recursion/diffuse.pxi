# The exact diffuse start. With covariance P + kappa P_inf, every quantity of the recursion is a
# series in 1 / kappa; a digit in a name is the order of the term.


cdef inline real* diffuse_at(
    const System* system, const History* history, Py_ssize_t slot, Py_ssize_t channel
) noexcept nogil:
    """Return the precision's terms 1 and 2, then the gain's term 1, then P_inf after the update."""
    cdef Py_ssize_t m = system.n_states
    return history.diffuse_updates + (slot * system.n_channels + channel) * (2 + m + m * m)


cdef inline bint is_diffuse(Py_ssize_t m, Input P_inf, Input z, Output Pz) noexcept nogil:
    """Whether z . x has infinite variance, beyond rounding. Leaves P_inf z in Pz."""
    cdef Py_ssize_t i
    cdef double trace = 0
    for i in range(m):
        trace += value_of(P_inf[i * m + i])
    multiply(m, P_inf, z, Pz)
    return value_of(dot(m, z, Pz)) > 1e-10 * trace * value_of(dot(m, z, z))


cdef void condition_diffuse(
    Py_ssize_t m, Work* work, const real* P, const real* z, real noise, real* update, real* terms
) noexcept nogil:
    """Spend an observation on one diffuse direction, with P_inf z in the first work vector."""
    cdef Py_ssize_t i
    cdef real* M_inf = work.vectors[0]
    cdef real* M = work.vectors[1]
    multiply(m, P, z, M)
    cdef real F_inf = dot(m, z, M_inf), F = non_negative(dot(m, z, M)) + noise
    update[0], terms[0], terms[1] = 0, 1 / F_inf, -F / (F_inf * F_inf)
    for i in range(m):
        update[1 + i] = M_inf[i] / F_inf
        terms[2 + i] = (M[i] - update[1 + i] * F) / F_inf
    subtract_outer(m, P, M, update + 1, work.matrices[0])
    subtract_outer(m, work.matrices[0], M_inf, terms + 2, update + 1 + m)
    subtract_outer(m, work.estimate.diffuse, M_inf, update + 1, terms + 2 + m)
    work.estimate.n_diffuse -= 1
    if work.estimate.n_diffuse == 0:
        clear(m * m, terms + 2 + m)
    copy(m * m, terms + 2 + m, work.estimate.diffuse)
    work.sums.log_determinant += log(value_of(F_inf))
    work.sums.n_diffuse += 1


cdef void filter_diffuse_row(
    const System* system, Work* work, Py_ssize_t t, Py_ssize_t row
) noexcept nogil:
    cdef Py_ssize_t m = system.n_states, J = system.n_channels, j
    cdef History* history = &work.history
    cdef const real* P = work.estimate.covariance
    cdef real* x = history.means + row * m
    cdef const real* z
    cdef real* update
    cdef real* terms = NULL
    cdef real v, noise
    cdef double y
    copy(m, work.estimate.mean, x)
    history.slots[row] = row
    for j in range(J):
        y, z = system.observations[t * J + j], at_row(system.design, t) + j * m
        noise = at_row(system.noise_variance, t)[j]
        update = update_at(m, system, history.updates, row, j)
        terms = diffuse_at(system, history, row, j)
        v = 0 if isnan(y) else y - dot(m, z, x)
        if not isnan(y) and is_diffuse(m, work.estimate.diffuse, z, work.vectors[0]):
            condition_diffuse(m, work, P, z, noise, update, terms)
            work.sums.n_observed += 1
        else:
            condition_covariance(m, P, z, noise, not isnan(y), work.vectors[0], update)
            clear(2 + m, terms)
            copy(m * m, work.estimate.diffuse, terms + 2 + m)
        if update[0] != 0:
            work.sums.n_observed += 1
            work.sums.log_determinant -= log(value_of(update[0]))
            work.sums.squares += v * v * update[0]
        add_scaled(m, v, update + 1, x)
        history.innovations[row * J + j] = v
        P = update + 1 + m
    move(ANY, system, False, x, work.estimate.mean)
    predict_covariance(ANY, system, work, t, P)
    move_matrix(ANY, system, False, terms + 2 + m, work.matrices[0], work.estimate.diffuse)


cdef void report_diffuse(
    Py_ssize_t m, Work* work, Py_ssize_t t, const real* mean, const real* P, const real* P_inf,
    const Readout* out,
) noexcept nogil:
    cdef Py_ssize_t k
    cdef real** N = work.adjoint.information
    cdef real* p0 = work.vectors[0]
    cdef real* p1 = work.vectors[1]
    cdef real* product = work.vectors[2]
    cdef const real* c
    cdef real variance
    for k in range(out.size):
        c = out.weights + k * m
        multiply(m, P, c, p0)
        multiply(m, P_inf, c, p1)
        out.means[t * out.size + k] = (
            dot(m, c, mean) + dot(m, p0, work.adjoint.score[0]) + dot(m, p1, work.adjoint.score[1])
        )
        if out.variances != NULL:
            multiply(m, N[0], p0, product)
            variance = dot(m, c, p0) - dot(m, p0, product)
            multiply(m, N[1], p0, product)
            variance -= 2 * dot(m, p1, product)
            multiply(m, N[2], p1, product)
            out.variances[t * out.size + k] = non_negative(variance - dot(m, p1, product))


cdef (real, real) retract_diffuse(
    Py_ssize_t m, Work* work, const real* z, real v, real weight, const real* update,
    const real* terms,
) noexcept nogil:
    """Take r and N back through one channel. Returns u0 and D0; g0 and g1 stay in work vectors."""
    cdef real** N = work.adjoint.information
    cdef real** s = work.adjoint.score
    cdef real* g0 = work.vectors[0]
    cdef real* g1 = work.vectors[1]
    cdef real* g2 = work.vectors[2]
    cdef const real* K0 = update + 1
    cdef const real* K1 = terms + 2
    cdef real e0 = v * update[0], e1 = v * terms[0]
    cdef real u0 = e0 - dot(m, K0, s[0]), u1 = e1 - dot(m, K0, s[1]) - dot(m, K1, s[0])
    multiply(m, N[0], K1, g1)
    multiply(m, N[1], K1, g2)
    retract_information(m, z, K0, terms[1] + dot(m, K1, g1), g2, N[2])
    add_scaled(m, weight * e0, s[1], g1)
    add_scaled(m, weight * e1, s[0], g1)
    cdef real D1 = retract_information(m, z, K0, terms[0], g1, N[1])
    clear(m, g0)
    add_scaled(m, weight * e0, s[0], g0)
    cdef real D0 = retract_information(m, z, K0, update[0] - weight * e0 * e0, g0, N[0])
    add_scaled(m, 0.5 * D0, z, g0)
    add_scaled(m, 0.5 * D1, z, g1)
    add_scaled(m, u0, z, s[0])
    add_scaled(m, u1, z, s[1])
    return u0, D0


cdef void retract_diffuse_row(
    const System* system, Work* work, Py_ssize_t t, Py_ssize_t row, const Readout* out,
    real weight, const Gradient* gradient,
) noexcept nogil:
    """Go back through one diffuse row, for the smoother (`out`) or else for the gradient."""
    cdef Py_ssize_t m = system.n_states, J = system.n_channels, i, j
    cdef History* history = &work.history
    cdef Adjoint* adjoint = &work.adjoint
    cdef const real* update = update_at(m, system, history.updates, row, J - 1)
    cdef const real* terms = diffuse_at(system, history, row, J - 1)
    cdef const real* P[3]
    cdef real* x = work.vectors[3]
    cdef real* by_z
    cdef real u, D, v
    P[0], P[1], P[2] = update + 1 + m, terms + 2 + m, NULL
    copy(m, history.means + row * m, x)
    if out == NULL:
        add_transition_outer(ANY, system, weight, adjoint.score[0], x, gradient.transition)
        for i in range(m):
            at_row(gradient.process_variance, t)[i] -= 0.5 * adjoint.information[0][i * m + i]
    for i in range(3):
        retract_transition(
            ANY, system, work, P[i] if out == NULL else NULL, adjoint.information[i],
            gradient.transition,
        )
    for i in range(2):
        copy(m, adjoint.score[i], work.vectors[0])
        move(ANY, system, True, work.vectors[0], adjoint.score[i])
    if out != NULL:
        report_diffuse(m, work, t, x, P[0], P[1], out)
        weight = 0
    for j in range(J - 1, -1, -1):
        update = update_at(m, system, history.updates, row, j)
        terms = diffuse_at(system, history, row, j)
        v = history.innovations[row * J + j]
        u, D = retract_diffuse(m, work, at_row(system.design, t) + j * m, v, weight, update, terms)
        if out != NULL:
            continue
        at_row(gradient.noise_variance, t)[j] -= 0.5 * D
        if gradient.design.values != NULL:
            by_z = at_row(gradient.design, t) + j * m
            add_scaled(m, weight * u, x, by_z)
            add_scaled(m, -1, update + 1, by_z)
            add_product(m, update + 1 + m, work.vectors[0], by_z)
            add_product(m, terms + 2 + m, work.vectors[1], by_z)
            add_scaled(m, -v, update + 1, x)
