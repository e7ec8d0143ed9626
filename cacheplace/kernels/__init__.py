"""The building blocks of compiled loops: compiler settings, SIMD, bit sets, random numbers and threads."""
