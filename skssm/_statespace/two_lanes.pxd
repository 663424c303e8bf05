cdef extern from "two_lanes.h" nogil:
    ctypedef struct two:
        pass
    two two_of(double, double)
    two both(double)
    two swapped(two)
    two times(two, two)
    two times_plus(two, two, two)
    two load(const void*)
    void store(void*, two)
    double lane(two, int)
    double total(two)
