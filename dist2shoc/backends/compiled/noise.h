/* The kernel that adds white noise to psi: see backends/noise.py. It always has three axes, and a grid with fewer takes
 * the last ones. The variances' own code is batch_values(), and EACH_OPERAND lists the components that it reads. */

typedef unsigned int uint32;

/* The Increment of backends/noise.py. */
typedef struct { int64 step; double scale, closing_time, opening_time; } Increment;

typedef struct {
    int64 items; /* each is `run` points of one row */
    int64 run;
    Increment increment;
    real *psi;
    int64 stride[2];
    int64 size[3], first[3]; /* of the patch, and of its first point in the whole grid */
    int64 middle_size;       /* of the whole grid */
    /* The last axis has BATCH more of each, whose weights are 0. A weight multiplies the amplitude. */
    const double *coordinates[3], *weights[3], *constants;
    const int64 *keys; /* by component */
    int *fault;
} Noise;

/* Replaces a counter's four words by the random ones that Philox4x32-10 makes of them. */
INLINE void philox(uint32 *a, uint32 *b, uint32 *c, uint32 *d, uint32 low, uint32 high) {
    UNROLL for (int round = 0; round < 10; ++round) {
        const uint32 first_high = (uint64)*a * 0xD2511F53u >> 32, first_low = *a * 0xD2511F53u;
        const uint32 second_high = (uint64)*c * 0xCD9E8D57u >> 32, second_low = *c * 0xCD9E8D57u;
        *a = second_high ^ *b ^ low, *b = second_low, *c = first_high ^ *d ^ high, *d = first_low;
        low += 0x9E3779B9u, high += 0xBB67AE85u;
    }
}

/* Makes a complex Gaussian of variance 1 from two random words, by Box and Muller's transform. Its own series, in
 * single precision, are several times as fast as a library's functions, and give the same bits on every processor. */
INLINE void gaussian(uint32 for_size, uint32 for_angle, float *re, float *im) {
    union { float value; int bits; } fraction = {((float)(int)(for_size >> 1) + 0.5f) * (1.0f / 2147483648.0f)};
    const int exponent = (fraction.bits - 0x3F3504F3) >> 23; /* leaves a fraction between sqrt(1/2) and sqrt(2) */
    fraction.bits -= exponent * (1 << 23);
    const float s = (fraction.value - 1) / (fraction.value + 1), s2 = s * s;
    const float log_of_fraction = s * ((((2.0f / 9 * s2 + 2.0f / 7) * s2 + 2.0f / 5) * s2 + 2.0f / 3) * s2 + 2);
    const float size = sqrtf(-((float)exponent * 0.693147181f + log_of_fraction));

    const float quarter = (float)(int)for_angle * (0.785398163f / 2147483648.0f), q2 = quarter * quarter;
    float sine = quarter * ((((1.0f / 362880 * q2 - 1.0f / 5040) * q2 + 1.0f / 120) * q2 - 1.0f / 6) * q2 + 1);
    float cosine = (((1.0f / 40320 * q2 - 1.0f / 720) * q2 + 1.0f / 24) * q2 - 0.5f) * q2 + 1;
    UNROLL for (int doubling = 0; doubling < 2; ++doubling) {
        const float doubled = 2 * cosine * sine;
        cosine = cosine * cosine - sine * sine, sine = doubled;
    }
    *re = size * cosine, *im = size * sine;
}

#define EACH_IN_BATCH(n) SIDE_BY_SIDE for (int n = 0; n < BATCH; ++n)

/* Loops over the packs of a batch that begin within the row, and over each one's lanes. `at` is a lane's offset. */
#define EACH_IN_PACKS(n, at, count) \
    for (int pack = 0; pack < BATCH && pack < (count); pack += LANES) \
        for (int lane = 0, n = pack, at = PARTS * pack; lane < LANES; ++lane, ++n, ++at)

/* Stores sqrt(scale variance) for each component, or NaN where the variance is negative. */
INLINE void batch_amplitudes(const Noise *job, int64 i, int64 j, int64 first, const real *psi, double time,
                             double (*amplitudes)[BATCH]) {
    double operands[2 * OPERANDS + 1][BATCH];
#define READ(operand, component, ...) \
    UNROLL for (int part = 0; part < 2; ++part) { \
        EACH_IN_BATCH(n) operands[2 * operand + part][n] = 0; \
        EACH_IN_PACKS(n, at, job->size[2] - first) operands[2 * operand + part][n] = psi[at + (2 * component + part) * LANES]; \
    }
    EACH_OPERAND(READ)
    batch_values(job->constants, job->coordinates[0][i], job->coordinates[1][j], job->coordinates[2] + first, time,
                 operands, amplitudes);
    EACH_COMPONENT(c) {
        const double uniform_amplitude = sqrt(amplitudes[c][0] * job->increment.scale);
        EACH_IN_BATCH(n) amplitudes[c][n] = SAME_IN_ROW ? uniform_amplitude : sqrt(amplitudes[c][n] * job->increment.scale);
    }
}

/* Adds one half's noise to one component of a batch. Returns whether a variance was negative. */
INLINE int add_half(real *__restrict__ psi, int64 count, const double *amplitudes, const double *weights,
                    double row_weight, float (*draws)[BATCH]) {
    int64 faults = 0;
    EACH_IN_PACKS(n, at, count) {
        const real re = psi[at], im = psi[at + LANES];
        const double weight = row_weight * weights[n], amplitude = amplitudes[n] * weight;
        const int64 minus_zero = bits_of(-0.0);
        const bool is_free = (weight > 0) & !(HARD_WALLS && (bits_of(re) == minus_zero) & (bits_of(im) == minus_zero));
        faults |= is_free & (amplitude != amplitude);
        psi[at] = is_free & (amplitude > 0) ? (real)(re + amplitude * draws[0][n]) : re;
        psi[at + LANES] = is_free & (amplitude > 0) ? (real)(im + amplitude * draws[1][n]) : im;
    }
    return faults != 0;
}

ITEM_KERNEL(add_noise, Noise) {
    const Increment *increment = &job->increment;
    const double times[2] = {increment->closing_time, increment->opening_time};
    const int64 runs = (job->size[2] + job->run - 1) / job->run, row = item / runs, begin = item % runs * job->run;
    const int64 i = row / job->size[1], j = row % job->size[1];
    const uint32 row_in_grid = (job->first[0] + i) * job->middle_size + job->first[1] + j;
    const double row_weight = job->weights[0][i] * job->weights[1][j];
    for (int64 first = begin; first < smaller(begin + job->run, job->size[2]); first += BATCH) {
        real *psi = job->psi + i * job->stride[0] + j * job->stride[1] + PARTS * first;
        double amplitudes[2][COMPONENTS][BATCH];
        UNROLL for (int half = 0; half < 2; ++half)
            if (times[half] == times[half]) batch_amplitudes(job, i, j, first, psi, times[half], amplitudes[half]);
        EACH_COMPONENT(component) {
            const uint32 column = job->first[2] + first, low = job->keys[component], high = job->keys[component] >> 32;
            float draws[2][2][BATCH];
            EACH_IN_BATCH(n) {
                uint32 a = column + n, b = row_in_grid, c = increment->step, d = increment->step >> 32;
                philox(&a, &b, &c, &d, low, high);
                gaussian(a, b, &draws[0][0][n], &draws[0][1][n]);
                gaussian(c, d, &draws[1][0][n], &draws[1][1][n]);
            }
            UNROLL for (int half = 0; half < 2; ++half)
                if (times[half] == times[half] &&
                    add_half(psi + 2 * component * LANES, job->size[2] - first, amplitudes[half][component],
                             job->weights[2] + first, row_weight, draws[half]))
                    atomic_replace(job->fault, 0, 1);
        }
    }
}
