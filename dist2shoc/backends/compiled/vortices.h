/* Finds vortices by the winding of the phase round each face of the grid's cells, as reference/vortices.py describes.
 * A corner's number has a bit for each axis. In 3-D, face 2 n is the lower one across axis n, and face 2 n + 1 the upper. */

#define CORNERS (1 << DIM)
#define FACES (DIM == 3 ? 6 : 1)
#define SLOTS (DIM == 3 ? (BATCH > 1 ? 8 : 6) : 1) /* the faces, filled up to whole vectors on a CPU */
#define EACH_CORNER(corner) UNROLL for (int corner = 0; corner < CORNERS; ++corner)
#define EACH_FACE(face) UNROLL for (int face = 0; face < FACES; ++face)

typedef struct {
    int64 items; /* each is a run of cells along the last axis */
    int64 run, cells[3], first[3]; /* `first` are the grid indices of the first cell */
    const real *psi;
    int64 to_imaginary;
    const int64 *offsets[3]; /* of each index from -1 on, in reals: wrapped, or stopped at a wall */
    int ends_grid[3];        /* whether the last cell's upper face is the end of the grid */
    double spacing[3], floor;
    int64 *counts; /* for each item, its crossings and its segments; or where they begin, if there are lists to fill */
    double *lengths;
    double *crossings, *segments; /* rows of a position and a charge, and of two positions; in grid indices */
} VortexSearch;

typedef struct { double re, im; } Complex;
typedef struct { int64 crossings, segments; double length; } Found;

INLINE double density_of(Complex z) { return z.re * z.re + z.im * z.im; }
INLINE double cross(Complex a, Complex b) { return a.re * b.im - a.im * b.re; }

/* Returns psi at a corner of a cell, moved by `distance` along `axis`. */
INLINE Complex psi_near(const VortexSearch *job, const int64 *cell, int corner, int axis, int distance) {
    const real *from = job->psi;
    EACH_AXIS(a) from += job->offsets[a][1 + cell[a] + (corner >> a & 1) + (a == axis) * distance];
    const Complex z = {from[0], from[job->to_imaginary]};
    return z;
}

INLINE double lesser(double a, double b) { return a < b ? a : b; }
INLINE double greater(double a, double b) { return a > b ? a : b; }

/* Returns a bit for each of four half-planes that holds psi in all these rows, at one offset along them. The phase
 * cannot wind round a cell whose corners share one. */
INLINE int shared_half_planes(const real *const *rows, int64 offset, int64 to_imaginary) {
    int half_planes = 0;
    UNROLL for (int part = 0; part < 2; ++part) {
        double low = rows[0][offset + part * to_imaginary], high = low;
        UNROLL for (int row = 1; row < CORNERS / 2; ++row) {
            const double value = rows[row][offset + part * to_imaginary];
            low = lesser(low, value), high = greater(high, value);
        }
        half_planes |= ((low > 0) + 2 * (high < 0)) << 2 * part;
    }
    return half_planes;
}

/* Looks round a corner where psi is small. Returns whether it is empty, and gives an exact zero at a core a phase. */
INLINE bool is_empty(const VortexSearch *job, const int64 *cell, int corner, Complex *value) {
    double largest = 0;
    for (int n = 0; n < 2 * DIM; ++n) largest = greater(largest, density_of(psi_near(job, cell, corner, n / 2, n % 2 ? -1 : 1)));
    const double zero_limit = ZERO_FRACTION * ZERO_FRACTION * largest;
    int full_axes = 0, first_full = 0;
    for (int axis = LAST; axis >= 0; --axis)
        if (lesser(density_of(psi_near(job, cell, corner, axis, 1)), density_of(psi_near(job, cell, corner, axis, -1))) > zero_limit)
            ++full_axes, first_full = axis;
    if (density_of(*value) <= zero_limit && full_axes < 2) return true;
    if (value->re == 0 && value->im == 0) {
        *value = psi_near(job, cell, corner, first_full, 1);
        value->re *= CORE_AMPLITUDE, value->im *= CORE_AMPLITUDE;
    }
    return false;
}

/* Returns the whole turns that bring the step in phase from a to b into [-pi, pi]. It is not 0 only if the short way
 * between them crosses the negative axis. A step of pi within rounding is left alone. */
INLINE int phase_wrap(Complex a, Complex b) {
    const int sense = (bits_of(b.im) < 0) - (bits_of(a.im) < 0);
    const double sine = sense * cross(a, b), cosine = a.re * b.re + a.im * b.im;
    return sense * (((sine > 0) & (sine > -ANGLE_TOLERANCE * cosine)) | ((sine == 0) & (cosine > 0) & (a.re < 0)));
}

/* These return the two axes that span a face, and its corner that is `u` along the first and `v` along the second. */
INLINE int first_axis(int face) { return DIM == 3 ? (face / 2 + 1) % 3 : 0; }
INLINE int second_axis(int face) { return DIM == 3 ? (face / 2 + 2) % 3 : 1; }
INLINE int corner_of(int face, int u, int v) { return face % 2 << face / 2 | u << first_axis(face) | v << second_axis(face); }

/* Returns how many of a face's corners are in a set, which has a bit for each. */
INLINE int count_on_face(int corners, int face) {
    int count = 0;
    UNROLL for (int n = 0; n < 4; ++n) count += corners >> corner_of(face, n % 2, n / 2) & 1;
    return count;
}

/* Returns whether all four sides of a face have a density above the floor, on them or just beyond. */
INLINE bool is_within_cloud(const VortexSearch *job, const int64 *cell, int face) {
    for (int side = 0; side < 4; ++side) {
        const int is_upper = side % 2, across = side / 2 ? second_axis(face) : first_axis(face);
        bool is_dense = false;
        for (int n = 0; n < 4; ++n) {
            const int corner = side / 2 ? corner_of(face, n % 2, is_upper) : corner_of(face, is_upper, n % 2);
            is_dense |= density_of(psi_near(job, cell, corner, across, n / 2 * (2 * is_upper - 1))) > job->floor;
        }
        if (!is_dense) return false;
    }
    return true;
}

INLINE double within_unit(double value) { return lesser(greater(value, 0), 1); }

/* Stores where in the cell each face's bilinear interpolant vanishes, by Newton's method. All faces go side by side,
 * which takes a CPU less time than choosing among them. */
INLINE void locate_zeros(const Complex *psi, double (*position)[SLOTS]) {
    double re[4][SLOTS], im[4][SLOTS], u[SLOTS], v[SLOTS];
    UNROLL for (int slot = 0; slot < SLOTS; ++slot) {
        UNROLL for (int n = 0; n < 4; ++n) {
            const Complex z = psi[corner_of(slot % FACES, n % 2, n / 2)];
            re[n][slot] = z.re, im[n][slot] = z.im;
        }
        u[slot] = v[slot] = 0.5;
    }
    for (int iteration = 0; iteration < NEWTON_ITERATIONS; ++iteration)
        SIDE_BY_SIDE for (int n = 0; n < SLOTS; ++n) {
            const Complex along_u = {re[1][n] - re[0][n], im[1][n] - im[0][n]};
            const Complex twist = {re[3][n] - re[1][n] - re[2][n] + re[0][n], im[3][n] - im[1][n] - im[2][n] + im[0][n]};
            const Complex d_du = {along_u.re + twist.re * v[n], along_u.im + twist.im * v[n]};
            const Complex d_dv = {re[2][n] - re[0][n] + twist.re * u[n], im[2][n] - im[0][n] + twist.im * u[n]};
            const Complex value = {re[0][n] + along_u.re * u[n] + d_dv.re * v[n], im[0][n] + along_u.im * u[n] + d_dv.im * v[n]};
            const double determinant = cross(d_du, d_dv), divisor = determinant == 0 ? 1e308 : determinant;
            u[n] = within_unit(u[n] - cross(value, d_dv) / divisor);
            v[n] = within_unit(v[n] - cross(d_du, value) / divisor);
        }
    EACH_FACE(face) EACH_AXIS(axis)
        position[axis][face] = axis == first_axis(face) ? u[face] : axis == second_axis(face) ? v[face] : face % 2;
}

/* Returns the lowest face in a set, which has a bit for each. */
INLINE int lowest_face(int faces) {
    const int bit = faces & -faces;
    return !!(bit & 0x2A) + 2 * !!(bit & 0x0C) + 4 * !!(bit & 0x30);
}

/* Returns one face's entry. A GPU selects it, because a variable index would push the array out of registers. */
INLINE double of_face(const double *values, int face) {
    if (BATCH > 1) return values[face];
    double value = 0;
    EACH_FACE(each) value = each == face ? values[each] : value;
    return value;
}

/* Stores the position of a face's zero, in grid indices. */
INLINE void store_position(const VortexSearch *job, const int64 *cell, double (*position)[SLOTS], int face, double *out) {
    EACH_AXIS(axis) out[axis] = job->first[axis] + cell[axis] + of_face(position[axis], face);
}

/* Joins each face where a line enters the cell to the nearest that is left of those where one leaves it. */
INLINE void join_ends(const VortexSearch *job, const int64 *cell, double (*position)[SLOTS], int entries, int exits,
                      Found *found) {
    for (; entries && exits; entries &= entries - 1) {
        const int entry = lowest_face(entries);
        int nearest = 0;
        double shortest = 1e308;
        for (int left = exits; left; left &= left - 1) {
            double square = 0;
            EACH_AXIS(axis) {
                const double apart = of_face(position[axis], entry) - of_face(position[axis], lowest_face(left));
                square += apart * job->spacing[axis] * (apart * job->spacing[axis]);
            }
            nearest = square < shortest ? lowest_face(left) : nearest, shortest = lesser(square, shortest);
        }
        exits &= ~(1 << nearest);
        found->length += sqrt(shortest);
        if (job->segments) {
            store_position(job, cell, position, entry, job->segments + 6 * found->segments);
            store_position(job, cell, position, nearest, job->segments + 6 * found->segments + 3);
        }
        ++found->segments;
    }
}

/* Adds the vortices of one cell to those found. */
INLINE void search_cell(const VortexSearch *job, const int64 *cell, Found *found) {
    Complex psi[CORNERS];
    double largest = 0;
    EACH_CORNER(corner) {
        psi[corner] = psi_near(job, cell, corner, 0, 0);
        largest = greater(largest, density_of(psi[corner]));
    }
    if (largest <= job->floor) return;
    int empty = 0, dilute = 0, winding = 0, positive = 0; /* sets of corners, and of faces */
    EACH_CORNER(corner) {
        if (density_of(psi[corner]) <= ZERO_FRACTION * largest) empty |= is_empty(job, cell, corner, &psi[corner]) << corner;
        dilute |= (density_of(psi[corner]) <= job->floor) << corner;
    }
    EACH_FACE(face) {
#define WRAP(u, v, next_u, next_v) phase_wrap(psi[corner_of(face, u, v)], psi[corner_of(face, next_u, next_v)])
        const int turns = WRAP(1, 0, 1, 1) - WRAP(0, 0, 0, 1) - WRAP(0, 1, 1, 1) + WRAP(0, 0, 1, 0);
        winding |= (turns != 0) << face, positive |= (turns > 0) << face;
    }
    for (int left = empty | dilute ? winding : 0; left; left &= left - 1) {
        const int face = lowest_face(left), dilute_corners = count_on_face(dilute, face);
        if (count_on_face(empty, face) || dilute_corners == 4 || (dilute_corners && !is_within_cloud(job, cell, face)))
            winding &= ~(1 << face);
        else if (DIM == 3 && count_on_face(empty, face ^ 1) >= 3) /* the line runs on to the opposite face, and ends */
            EACH_AXIS(axis) found->length += (axis == face / 2) * job->spacing[axis];
    }
    if (!winding) return;
    if (DIM == 2 && !job->crossings) return (void)++found->crossings;
    double position[DIM][SLOTS];
    locate_zeros(psi, position);
    EACH_FACE(face) { /* an upper face is the next cell's lower one, and is listed there, unless the grid ends */
        const bool is_listed = face % 2 == 0 || (job->ends_grid[face / 2] && cell[face / 2] == job->cells[face / 2] - 1);
        if (job->crossings && is_listed && winding >> face & 1) {
            store_position(job, cell, position, face, job->crossings + (DIM + 1) * found->crossings);
            job->crossings[(DIM + 1) * found->crossings + DIM] = positive >> face & 1 ? 1 : -1;
        }
        found->crossings += is_listed & winding >> face;
    }
    const int upper_faces = 0x2A, entries = winding & (positive ^ upper_faces);
    if (DIM == 3) join_ends(job, cell, position, entries, winding & ~entries, found);
}

ITEM_KERNEL(find_vortices, VortexSearch) {
    const int64 runs = (job->cells[LAST] + job->run - 1) / job->run, row = item / runs, begin = item % runs * job->run;
    int64 cell[3] = {DIM == 3 ? row / job->cells[1] : row, row % job->cells[1], 0};
    Found found = {job->counts[2 * item], job->counts[2 * item + 1], 0};
    const real *rows[CORNERS / 2];
    UNROLL for (int corner = 0; corner < CORNERS / 2; ++corner) {
        rows[corner] = job->psi;
        EACH_AXIS(axis) if (axis < LAST) rows[corner] += job->offsets[axis][1 + cell[axis] + (corner >> axis & 1)];
    }
    const int64 *columns = job->offsets[LAST] + 1, end = smaller(begin + job->run, job->cells[LAST]);
    int below = shared_half_planes(rows, columns[begin], job->to_imaginary);
    for (int64 k = begin; k < end; ++k) {
        const int above = shared_half_planes(rows, columns[k + 1], job->to_imaginary);
        if (!(below & above)) cell[LAST] = k, search_cell(job, cell, &found);
        below = above;
    }
    job->counts[2 * item] = found.crossings, job->counts[2 * item + 1] = found.segments;
    job->lengths[item] = found.length;
}
