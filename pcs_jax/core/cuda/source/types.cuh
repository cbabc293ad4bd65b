// The types that the kernels share with their instructions. NVRTC has no standard headers.
#pragma once

using i64 = long long;
using Half = unsigned short;  // the bits of a float16

// The bits of a bfloat16, which are the upper half of a float32's.
struct Bfloat16 {
  unsigned short bits;
};

struct alignas(8) Pair {
  float a, b;
};

// One lane's share of a 16 x 16 matrix of float16: two values from each of its 8 x 8 quarters.
struct alignas(16) Fragment {
  unsigned quarter[4];
};

// An array that lives in registers, as long as every loop over it is unrolled.
template <int kLength>
struct Floats {
  float at[kLength];
};

#define PCS_UNROLL _Pragma("unroll")
#define PCS_ROLLED _Pragma("unroll 1")
