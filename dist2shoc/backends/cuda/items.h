/* Kernels whose work is a list of independent items, over which the threads stride: see compiled/items.py. */

/* Defines a kernel. The body that follows does one `item` of the `job`, on the thread numbered `worker`. */
#define ITEM_KERNEL(name, Struct) \
    INLINE void name##_item(const Struct *job, int64 item, int64 worker); \
    KERNEL name(const Struct job) { \
        for (int64 item = THREAD; item < job.items; item += THREADS) name##_item(&job, item, THREAD); \
    } \
    INLINE void name##_item(const Struct *job, int64 item, int64 worker)

#define SIDE_BY_SIDE UNROLL /* marks a short loop whose arrays stay in registers */

INLINE int64 bits_of(double value) { return __double_as_longlong(value); }

/* Adds to one of a histogram's copies, which threads share. No addition rounds, so their order changes no bit. */
INLINE void add_to_copy(double *sum, double term) { atomicAdd(sum, term); }

/* These are atomic, and return the value from before. */
INLINE int atomic_read(int *value) { return atomicAdd(value, 0); }
INLINE int atomic_add(int *sum, int term) { return atomicAdd(sum, term); }
INLINE int atomic_replace(int *value, int expected, int replacement) { return atomicCAS(value, expected, replacement); }
