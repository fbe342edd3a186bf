/* A `number` on a GPU: one point to a thread, with the operations of cpu/number.h.
 * A pack is one point, whose parts one instruction loads. */
typedef real number, unaligned;
struct Lanes {};
struct alignas(2 * sizeof(real)) Value { number part[2]; };

INLINE number broadcast(real value) { return value; }
INLINE number select(bool test, number yes, number no) { return test ? yes : no; }
typedef bool Test;
INLINE bool any_true(Test test) { return test; }
INLINE Test is_minus_zero(number a) { return __double_as_longlong(a) == __double_as_longlong(-0.0); }
#define PLUS_INFINITY __longlong_as_double(0x7ff0000000000000ll)
INLINE number square_root(number a) { return sqrt(a); }

#define LANE(a) ((double)(a))
#define LANE_BY_LANE(formula) ((number)(formula))

/* Returns a * b + c with one rounding. Nothing else is fused, so every copy of a formula rounds alike. */
INLINE number fmadd(number a, number b, number c) {
    return SINGLE ? fmaf(a, b, c) : fma((double)a, (double)b, (double)c);
}

INLINE number load_number(const real *from, bool) { return *from; }
#if LEAPFROG /* a kick reads one part of its neighbours, and in place it must not touch the other */
INLINE Value load(const real *from, bool) { return {{from[0], from[1]}}; }
#else
INLINE Value load(const real *from, bool) { return *(const Value *)from; }
#endif
INLINE Value load_shifted(const real *from, int d) { return load(from + d * PARTS, true); }
INLINE void store(real *to, Value z, bool, Lanes) { *(Value *)to = z; }
INLINE number load_floats(const float *from, bool) { return *from; }
INLINE void store_floats(float *to, number value, bool, Lanes) { *to = value; }
INLINE Test is_lane(int64 n) { return n == 0; }
INLINE number in_lanes(number value, Lanes) { return value; }

/* Higher orders and further terms need the registers, so a thread's totals stay in its column of the results. */
typedef double total;
#define TOTALS_IN_MEMORY (STEPS > 2 || HAS_TERMS || SPIN_ORBIT)
#define TOTAL(n) totals[(n) * (TOTALS_IN_MEMORY ? (int64)gridDim.x * BLOCK : 1)]
INLINE void keep_larger(total *largest, number value, Lanes) { *largest = value > *largest ? value : *largest; }
