"""The steps of the Kalman recursion, as inline functions that kalman.pyx compiles."""
