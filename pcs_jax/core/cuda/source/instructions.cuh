// All the PTX that the kernels use, from sm_75 on. The tests' emulator replaces this file alone.
#pragma once

#include "types.cuh"

#define PCS_DEVICE __device__ __forceinline__
#define PCS_KERNEL extern "C" __global__ void __launch_bounds__(32 * kWarps, kResident)

extern __shared__ Fragment shared_memory[];

// Two floats, rounded to float16, with the first in the lower bits.
PCS_DEVICE unsigned pack_halves(float a, float b) {
  unsigned both;
#if __CUDA_ARCH__ >= 800
  asm("cvt.rn.f16x2.f32 %0, %2, %1;" : "=r"(both) : "f"(a), "f"(b));
#else
  asm("{.reg .f16 a, b; cvt.rn.f16.f32 a, %1; cvt.rn.f16.f32 b, %2; mov.b32 %0, {a, b};}"
      : "=r"(both)
      : "f"(a), "f"(b));
#endif
  return both;
}

PCS_DEVICE Pair unpack_halves(unsigned both) {
  Pair pair;
  asm("{.reg .f16 a, b; mov.b32 {a, b}, %2; cvt.f32.f16 %0, a; cvt.f32.f16 %1, b;}"
      : "=f"(pair.a), "=f"(pair.b)
      : "r"(both));
  return pair;
}

// A warp's c += a b on the tensor cores, where a is 16 x 16 and b is 16 x 8.
PCS_DEVICE void mma(float (&c)[4], const Fragment& a, unsigned b_top, unsigned b_bottom) {
#if __CUDA_ARCH__ >= 800
  asm volatile(
      "mma.sync.aligned.m16n8k16.row.col.f32.f16.f16.f32 "
      "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
      : "+f"(c[0]), "+f"(c[1]), "+f"(c[2]), "+f"(c[3])
      : "r"(a.quarter[0]), "r"(a.quarter[1]), "r"(a.quarter[2]), "r"(a.quarter[3]), "r"(b_top),
        "r"(b_bottom));
#else
  PCS_UNROLL
  for (int k = 0; k < 2; ++k) {
    asm volatile(
        "mma.sync.aligned.m16n8k8.row.col.f32.f16.f16.f32 "
        "{%0, %1, %2, %3}, {%4, %5}, {%6}, {%0, %1, %2, %3};"
        : "+f"(c[0]), "+f"(c[1]), "+f"(c[2]), "+f"(c[3])
        : "r"(a.quarter[2 * k]), "r"(a.quarter[2 * k + 1]), "r"(k ? b_bottom : b_top));
  }
#endif
}

// A warp's load of four 8 x 8 matrices from shared memory, each transposed if asked.
// Lane l gives the address of row l % 8 of matrix l / 8.
template <bool kTransposed>
PCS_DEVICE Fragment load_quarters(const Half* row) {
  Fragment f;
  const unsigned address = __cvta_generic_to_shared(row);
  if constexpr (kTransposed) {
    asm volatile("ldmatrix.sync.aligned.m8n8.x4.trans.shared.b16 {%0, %1, %2, %3}, [%4];"
                 : "=r"(f.quarter[0]), "=r"(f.quarter[1]), "=r"(f.quarter[2]), "=r"(f.quarter[3])
                 : "r"(address)
                 : "memory");
  } else {
    asm volatile("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0, %1, %2, %3}, [%4];"
                 : "=r"(f.quarter[0]), "=r"(f.quarter[1]), "=r"(f.quarter[2]), "=r"(f.quarter[3])
                 : "r"(address)
                 : "memory");
  }
  return f;
}

// A stored value's bits, extended to 32. The load is volatile so that the compiler leaves it ahead
// of the products that are meant to hide its latency.
#define PCS_LOAD_BITS(Type, ptx_type)                                           \
  PCS_DEVICE unsigned load_bits(const Type* at) {                               \
    unsigned bits;                                                              \
    asm volatile("ld.global.nc." ptx_type " %0, [%1];" : "=r"(bits) : "l"(at)); \
    return bits;                                                                \
  }
PCS_LOAD_BITS(float, "b32")
PCS_LOAD_BITS(Bfloat16, "u16")
PCS_LOAD_BITS(signed char, "s8")
PCS_LOAD_BITS(unsigned char, "u8")
PCS_LOAD_BITS(short, "s16")
PCS_LOAD_BITS(unsigned short, "u16")
