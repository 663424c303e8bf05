cdef enum:
    CHECK_MASK = 0x3FFFF  # rows between looks at Ctrl-C, less one


cdef int check_interrupt() except -1 nogil


cdef inline int check_at_row(Py_ssize_t row) except -1 nogil:
    """Look for an interrupt now and then, in a loop whose rows each take some nanoseconds."""
    return check_interrupt() if row & CHECK_MASK == CHECK_MASK else 0
