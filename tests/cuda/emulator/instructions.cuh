// Stands in for the kernels' own instructions.cuh, and for what CUDA builds in.
#pragma once

#include <math.h>

#include <algorithm>
#include <cstring>
#include <utility>

#include "types.cuh"

#define PCS_DEVICE inline
#define PCS_KERNEL void

struct Dimension {
  unsigned x;
};
extern Dimension threadIdx, blockIdx, gridDim;
extern Fragment* shared_memory;

void __syncthreads();
float __shfl_xor_sync(unsigned mask, float value, int distance);
void mma(float (&c)[4], const Fragment& a, unsigned b_top, unsigned b_bottom);
Fragment load_quarters(const Half* row, bool is_transposed);
unsigned pack_halves(float a, float b);
Pair unpack_halves(unsigned both);

template <bool kTransposed>
Fragment load_quarters(const Half* row) {
  return load_quarters(row, kTransposed);
}

template <class To, class From>
To same_bits(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

using std::max;
using std::min;
inline float __uint_as_float(unsigned bits) { return same_bits<float>(bits); }
inline unsigned __float_as_uint(float value) { return same_bits<unsigned>(value); }
inline void atomicMax(unsigned* at, unsigned value) { *at = max(*at, value); }

inline unsigned load_bits(const float* at) { return __float_as_uint(*at); }
inline unsigned load_bits(const Bfloat16* at) { return at->bits; }
template <class Integer>
unsigned load_bits(const Integer* at) {
  return *at;
}

// Calls a kernel with the parameters of cuLaunchKernel, each of which points at an argument.
template <class... Parameters, size_t... kIndex>
void call(void (*kernel)(Parameters...), void** parameters, std::index_sequence<kIndex...>) {
  kernel(*static_cast<Parameters*>(parameters[kIndex])...);
}

template <class... Parameters>
void call(void (*kernel)(Parameters...), void** parameters) {
  call(kernel, parameters, std::index_sequence_for<Parameters...>());
}
