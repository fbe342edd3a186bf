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
    const uint32 *keys; /* four words for each component */
    int *fault;
} Noise;

#define EACH_IN_BATCH(n) SIDE_BY_SIDE for (int n = 0; n < BATCH; ++n)

/* Replaces a counter's four words by the random ones that 13 rounds of Threefry4x32 make of them. */
INLINE void threefry(uint32 *x, const uint32 *key) {
    const int rotations[8][2] = {{10, 26}, {11, 21}, {13, 27}, {23, 5}, {6, 20}, {17, 11}, {25, 10}, {18, 20}};
    const uint32 schedule[5] = {key[0], key[1], key[2], key[3], 0x1BD11BDAu ^ key[0] ^ key[1] ^ key[2] ^ key[3]};
    UNROLL for (int round = 0; round < 13; ++round) {
        if (round % 4 == 0)
            UNROLL for (int n = 0; n < 4; ++n) x[n] += schedule[(round / 4 + n) % 5] + (n == 3 ? round / 4 : 0);
        UNROLL for (int pair = 0; pair < 2; ++pair) {
            const int first = 2 * pair, second = 1 + 2 * (pair ^ (round % 2)), bits = rotations[round % 8][pair];
            x[first] += x[second];
            x[second] = (x[second] << bits | x[second] >> (32 - bits)) ^ x[first];
        }
    }
}

/* These two make the size and the direction of a complex Gaussian of variance 1, each from a random word, by Box and
 * Muller's transform. Their own series, in single precision, are several times as fast as a library's functions, and
 * give the same bits on every processor. */
INLINE float random_size(uint32 word) {
    union { float value; int bits; } fraction = {((float)(int)(word >> 1) + 0.5f) * (1.0f / 2147483648.0f)};
    const int exponent = (fraction.bits - 0x3F3504F3) >> 23; /* leaves a fraction between sqrt(1/2) and sqrt(2) */
    fraction.bits -= exponent * (1 << 23);
    const float s = (fraction.value - 1) / (fraction.value + 1), s2 = s * s;
    const float log_of_fraction = s * ((((2.0f / 9 * s2 + 2.0f / 7) * s2 + 2.0f / 5) * s2 + 2.0f / 3) * s2 + 2);
    return sqrtf(-((float)exponent * 0.693147181f + log_of_fraction));
}

INLINE void random_direction(uint32 word, float *re, float *im) {
    const float quarter = (float)(int)word * (0.785398163f / 2147483648.0f), q2 = quarter * quarter;
    float sine = quarter * ((((1.0f / 362880 * q2 - 1.0f / 5040) * q2 + 1.0f / 120) * q2 - 1.0f / 6) * q2 + 1);
    float cosine = (((1.0f / 40320 * q2 - 1.0f / 720) * q2 + 1.0f / 24) * q2 - 0.5f) * q2 + 1;
    UNROLL for (int doubling = 0; doubling < 2; ++doubling) {
        const float doubled = 2 * cosine * sine;
        cosine = cosine * cosine - sine * sine, sine = doubled;
    }
    *re = cosine, *im = sine;
}

/* Stores a batch's Gaussians, by part, half and point. Short loops let the processor overlap their long chains. */
INLINE void draw_batch(uint32 column, uint32 row, int64 step, const uint32 *key, float (*draws)[2 * BATCH]) {
    uint32 for_size[2 * BATCH], for_direction[2 * BATCH];
    float sizes[2 * BATCH];
    EACH_IN_BATCH(n) {
        uint32 x[4] = {column + n, row, (uint32)step, (uint32)(step >> 32)};
        threefry(x, key);
        for_size[n] = x[0], for_direction[n] = x[1], for_size[BATCH + n] = x[2], for_direction[BATCH + n] = x[3];
    }
    SIDE_BY_SIDE for (int n = 0; n < 2 * BATCH; ++n) sizes[n] = random_size(for_size[n]);
    SIDE_BY_SIDE for (int n = 0; n < 2 * BATCH; ++n) {
        float re, im;
        random_direction(for_direction[n], &re, &im);
        draws[0][n] = sizes[n] * re, draws[1][n] = sizes[n] * im;
    }
}

/* Loops over the packs of a batch that begin within the row, and over each one's lanes. `at` is a lane's offset. */
#define EACH_IN_PACKS(n, at, count) \
    for (int pack = 0; pack < BATCH && pack < (count); pack += LANES) \
        for (int lane = 0, n = pack, at = PARTS * pack; lane < LANES; ++lane, ++n, ++at)

/* Returns sqrt(scale variance); or NaN if the variance is negative, even with a scale of 0. */
INLINE double amplitude_of(double variance, double scale) { return sqrt(variance < 0 ? variance : variance * scale); }

/* Stores the amplitude for each component. */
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
        const double scale = job->increment.scale, uniform_amplitude = amplitude_of(amplitudes[c][0], scale);
        EACH_IN_BATCH(n) amplitudes[c][n] = SAME_IN_ROW ? uniform_amplitude : amplitude_of(amplitudes[c][n], scale);
    }
}

/* Adds one half's noise to one component of a batch. Returns whether a variance was negative. */
INLINE bool add_half(real *__restrict__ psi, int64 count, const double *amplitudes, const double *weights,
                     double row_weight, const float *re_draws, const float *im_draws) {
    double changes[2][BATCH]; /* minus zero changes no value, not even a zero's sign */
    int64 faults = 0;
    EACH_IN_BATCH(n) {
        const double weight = row_weight * weights[n], amplitude = amplitudes[n] * weight;
        faults |= (weight > 0) & (amplitude != amplitude) ? -1LL : 0;
        changes[0][n] = amplitude > 0 ? amplitude * re_draws[n] : -0.0;
        changes[1][n] = amplitude > 0 ? amplitude * im_draws[n] : -0.0;
    }
    EACH_IN_PACKS(n, at, count) {
        const real re = psi[at], im = psi[at + LANES];
        const bool is_in_wall = HARD_WALLS && (bits_of(re) == bits_of(-0.0)) & (bits_of(im) == bits_of(-0.0));
        psi[at] = is_in_wall ? re : (real)(re + changes[0][n]);
        psi[at + LANES] = is_in_wall ? im : (real)(im + changes[1][n]);
    }
    return faults != 0;
}

ITEM_KERNEL(add_noise, Noise) {
    const double times[2] = {job->increment.closing_time, job->increment.opening_time};
    const int64 runs = (job->size[2] + job->run - 1) / job->run, row = item / runs, begin = item % runs * job->run;
    const int64 i = row / job->size[1], j = row % job->size[1];
    const uint32 row_in_grid = (job->first[0] + i) * job->middle_size + job->first[1] + j;
    const double row_weight = job->weights[0][i] * job->weights[1][j];
    double amplitudes[2][COMPONENTS][BATCH];
    for (int64 first = begin; first < smaller(begin + job->run, job->size[2]); first += BATCH) {
        real *psi = job->psi + i * job->stride[0] + j * job->stride[1] + PARTS * first;
        UNROLL for (int half = 0; half < 2; ++half)
            if (times[half] == times[half] && (first == begin || !SAME_IN_ROW))
                batch_amplitudes(job, i, j, first, psi, times[half], amplitudes[half]);
        EACH_COMPONENT(c) {
            float draws[2][2 * BATCH];
            draw_batch(job->first[2] + first, row_in_grid, job->increment.step, job->keys + 4 * c, draws);
            UNROLL for (int half = 0; half < 2; ++half)
                if (times[half] == times[half] &&
                    add_half(psi + 2 * c * LANES, job->size[2] - first, amplitudes[half][c], job->weights[2] + first,
                             row_weight, draws[0] + half * BATCH, draws[1] + half * BATCH))
                    atomic_replace(job->fault, 0, 1);
        }
    }
}
