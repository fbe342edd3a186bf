/* The C versions of the functions that formulas/primitives.py keeps whole. */

typedef unsigned long long uint64;

/* Hashes with the finaliser of SplitMix64. */
INLINE uint64 scramble(uint64 bits) {
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9ull;
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EBull;
    return bits ^ bits >> 31;
}

/* Returns draw 0 or 1 of the numbers in (0, 1] that a hash of the seed and the position gives. */
INLINE double uniform(double seed, double draw, double x, double y, double z) {
    const uint64 increment = 0x9E3779B97F4A7C15ull;
    const double position[3] = {x, y, z};
    uint64 bits = (int64)seed;
    UNROLL for (int n = 0; n < 3; ++n) bits = scramble(scramble(bits + increment) ^ bits_of(position[n] + 0.0));
    return ((int64)((draw ? scramble(bits + increment) : bits) >> 11) + 0.5) / 9007199254740992.0;
}

/* Evaluates a cubic spline, whose table has its number of pieces and then the rows of vortex_core.core_spline(). */
INLINE double spline(const double *table, double r) {
    int low = 0;
    for (int count = (int)table[0]; count > 1; count -= count / 2)
        low += table[1 + 5 * (low + count / 2)] <= r ? count / 2 : 0;
    const double *piece = table + 1 + 5 * low, d = r - piece[0];
    return ((piece[1] * d + piece[2]) * d + piece[3]) * d + piece[4];
}

/* Returns exp(x^2) erfc(x) for x >= 0: as it stands, or by its asymptotic series before a factor leaves the range. */
INLINE double scaled_erfc(double x) {
    if (x < 20) return exp(x * x) * erfc(x);
    double sum = 1;
    for (int n = 8; n > 0; --n) sum = 1 - (2 * n - 1) / (2 * x * x) * sum;
    return sum / (x * 1.7724538509055160);
}
