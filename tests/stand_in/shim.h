// Lets a host compiler build CUDA source, and runs a kernel's whole grid one thread at a time.
// There is no __syncthreads or __shared__: the kernels use neither, and would not compile if they did.
#define __CUDACC__
#define __device__
#define __global__
#define __forceinline__ inline
#define __launch_bounds__(...)
#include <math.h>
#define __longlong_as_double(bits) __builtin_bit_cast(double, bits)
#define __double_as_longlong(value) __builtin_bit_cast(long long, (double)(value))

template <class T> T atomicAdd(T *sum, T term) { T old = *sum; *sum += term; return old; }
static int atomicCAS(int *value, int expected, int other) { int old = *value; if (old == expected) *value = other; return old; }

static struct { unsigned x, y, z; } threadIdx, blockIdx, blockDim, gridDim;

namespace shim {
template <class T> struct Kind { static const char code = __is_class(T) ? 'V' : 'i'; };
template <class T> struct Kind<T *> { static const char code = 'p'; };
template <class T> struct Kind<T &> { static const char code = 'p'; };
template <class T> struct Passed { static T from(void *at) { return *static_cast<T *>(at); } };
template <class T> struct Passed<T &> { static T &from(void *at) { return **static_cast<T **>(at); } };
template <> struct Kind<float> { static const char code = 'f'; };
template <> struct Kind<double> { static const char code = 'f'; };

template <class... A> int describe(void (*)(A...), int *out) {
    ((*out++ = Kind<A>::code, *out++ = sizeof(A)), ...);
    return sizeof...(A);
}

// Backwards, so that a kernel which relies on the natural order of its threads goes wrong.
template <class... A> struct Launch {
    Launch(void (*kernel)(A...), const unsigned *shape, A... arguments) {
        gridDim = {shape[0], shape[1], shape[2]};
        blockDim = {shape[3], shape[4], shape[5]};
        for (blockIdx.z = gridDim.z; blockIdx.z--;)
        for (blockIdx.y = gridDim.y; blockIdx.y--;)
        for (blockIdx.x = gridDim.x; blockIdx.x--;)
        for (threadIdx.z = blockDim.z; threadIdx.z--;)
        for (threadIdx.y = blockDim.y; threadIdx.y--;)
        for (threadIdx.x = blockDim.x; threadIdx.x--;) kernel(arguments...);
    }
};
template <class... A> void run(void (*kernel)(A...), const unsigned *shape, void **next) {
    Launch<A...>{kernel, shape, Passed<A>::from(*next++)...};
}
}

#define EXPORT(name) \
    extern "C" int describe_##name(int *out) { return shim::describe(name, out); } \
    extern "C" void run_##name(const unsigned *shape, void **arguments) { shim::run(name, shape, arguments); }
