"""The reports on a plan. They use only NumPy, so that none of them waits for numba to compile."""
