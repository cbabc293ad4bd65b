// The instructions that the filter needs. tests/native/model.h says what each does, in plain C++.
#pragma once

#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "simd.h"

namespace pcs {

using Lanes = BitVector<float>;

#ifdef __AVX2__
constexpr bool kHasFilter = true;
// These are in assembly, since it serves both widths, and VNNI needs no library of its own.
#define PCS_X86(...) asm(__VA_ARGS__)
#else
constexpr bool kHasFilter = false;
#define PCS_X86(...) __builtin_trap()
#endif

inline bool has_vnni() {
#ifdef __AVX512F__
  return __builtin_cpu_supports("avx512vnni");
#else
  return false;
#endif
}

template <bool vnni>
PCS_INLINE Lanes plus_products(Lanes sums, [[maybe_unused]] Lanes a, [[maybe_unused]] Lanes b) {
  if constexpr (vnni) {
    PCS_X86("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(a), "v"(b));
  } else {
    [[maybe_unused]] Lanes pairs;
    PCS_X86("vpmaddubsw %3, %2, %1\n\tvpaddw %1, %0, %0" : "+v"(sums), "=&v"(pairs) : "v"(a),
            "v"(b));
  }
  return sums;
}

PCS_INLINE Lanes sum_of_halves(Lanes sums) {
  PCS_X86("vpmaddwd %1, %0, %0" : "+v"(sums) : "v"(0x10001 - Lanes{}));
  return sums;
}

PCS_INLINE uint64_t lanes_above([[maybe_unused]] Vector<float> a,
                                [[maybe_unused]] Vector<float> b) {
#if defined(__AVX512F__)
  return _mm512_cmp_ps_mask(a, b, _CMP_GT_OQ);
#elif defined(__AVX2__)
  return _mm256_movemask_ps(Vector<float>(a > b));
#else
  __builtin_trap();
#endif
}

}  // namespace pcs
