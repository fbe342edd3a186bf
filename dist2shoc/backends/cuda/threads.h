/* A thread's number, and how a kernel is declared. Kernels run in blocks of BLOCK threads, along one grid axis. */
#define THREAD (blockIdx.x * (int64)BLOCK + threadIdx.y * blockDim.x + threadIdx.x)
#define THREADS (gridDim.x * (int64)BLOCK)

/* Naming the minimum number of resident blocks keeps the assembler from spilling to reach a rounder one. */
#define KERNEL extern "C" __global__ void __launch_bounds__(BLOCK, 1)
