// A scalar model of x86.h, so that any machine can run the AVX-512 and VNNI forms of the filter.
#pragma once

#include <algorithm>

#include "simd.h"

namespace pcs {

using Lanes = BitVector<float>;
constexpr bool kHasFilter = true;
inline bool has_vnni() { return true; }

// Unsigned bytes of `a` times signed bytes of `b`. VNNI adds all four of a lane to it. Otherwise
// each pair saturates at 16 bits, and is added to its half of the lane, which wraps.
template <bool vnni>
PCS_NOINLINE Lanes plus_products(Lanes sums, Lanes a, Lanes b) {
  for (int lane = 0; lane < kLanes<float>; ++lane) {
    int pairs[2] = {};
    for (int k = 0; k < 4; ++k) {
      pairs[k / 2] += uint8_t(a[lane] >> 8 * k) * int8_t(b[lane] >> 8 * k);
    }
    const uint32_t sum = sums[lane];
    const uint16_t low = sum + std::clamp(pairs[0], -32768, 32767);
    const uint16_t high = (sum >> 16) + std::clamp(pairs[1], -32768, 32767);
    sums[lane] = vnni ? sum + pairs[0] + pairs[1] : low | uint32_t(high) << 16;
  }
  return sums;
}

inline Lanes sum_of_halves(Lanes sums) {
  for (int lane = 0; lane < kLanes<float>; ++lane) {
    sums[lane] = int16_t(sums[lane]) + int16_t(sums[lane] >> 16);
  }
  return sums;
}

inline uint64_t lanes_above(Vector<float> a, Vector<float> b) {
  uint64_t bits = 0;
  for (int lane = 0; lane < kLanes<float>; ++lane) bits |= uint64_t(a[lane] > b[lane]) << lane;
  return bits;
}

}  // namespace pcs
