"""Ctrl-C for loops that run without the GIL."""

from cpython.exc cimport PyErr_CheckSignals


cdef int check_interrupt() except -1 nogil:
    """Raise a pending KeyboardInterrupt. This takes the GIL: call it every 10 to 100 ms."""
    with gil:
        PyErr_CheckSignals()
    return 0
