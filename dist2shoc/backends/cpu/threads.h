/* Shares work among threads, with denormal numbers flushed to zero: a cloud's tails are full of them,
 * and some processors take a hundred times longer over one. */
#ifdef __SSE__
typedef unsigned FloatMode;
#define GET_MODE() __builtin_ia32_stmxcsr()
#define SET_MODE(mode) __builtin_ia32_ldmxcsr(mode)
#define FLUSH_TO_ZERO 0x8040
#elif defined(__aarch64__)
typedef unsigned long FloatMode;
#define GET_MODE() ({ FloatMode mode; __asm__ volatile("mrs %0, fpcr" : "=r"(mode)); mode; })
#define SET_MODE(mode) __asm__ volatile("msr fpcr, %0" : : "r"(mode) : "memory")
#define FLUSH_TO_ZERO (1 << 24)
#else
typedef int FloatMode;
#define GET_MODE() 0
#define SET_MODE(mode) (void)(mode)
#define FLUSH_TO_ZERO 0
#endif

/* A function that does share number `thread` of `threads` of a job. */
typedef void Work(const void *job, int thread, int threads);

/* Runs one thread's work with denormal numbers flushed to zero. */
static void work_flushed(Work *work, const void *job, int thread, int threads) {
    FloatMode mode = GET_MODE();
    SET_MODE(mode | FLUSH_TO_ZERO);
    work(job, thread, threads);
    SET_MODE(mode);
}

/* Runs all shares of a job, each on a thread of its own. */
static void share_out(Work *work, const void *job, int threads) {
    if (threads <= 1) return work_flushed(work, job, 0, 1);
#pragma omp parallel for num_threads(threads) schedule(static, 1)
    for (int thread = 0; thread < threads; ++thread) work_flushed(work, job, thread, threads);
}

/* Loops over the items that fall to share number `thread` of `threads`. */
#define EACH_IN_SHARE(item, items) \
    for (int64 item = (items) * thread / threads; item < (items) * (thread + 1) / threads; ++item)
