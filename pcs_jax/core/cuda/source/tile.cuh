// A tile of X, read once, standardised in registers, and left in shared memory for the products.
//
// kernel.py writes "settings.cuh", which defines Stored and the constants that are not defined
// here. A thread block takes every gridDim-th tile of kWidth variables.
//
// In global memory and registers. Neighbouring threads take neighbouring variables, so that loads
// coalesce whatever p is. The kGroups threads of one variable take turns at four samples.
//
//                   variable 0    variable 1   ...  variable kWidth - 1
//   samples 0-3     thread 0      thread 1          thread kWidth - 1        group 0
//   samples 4-7     kWidth        kWidth + 1        2 kWidth - 1             group 1
//   ...                                                                      ...
//   the next four   thread 0      thread 1          thread kWidth - 1        group 0 again
//
// In shared memory. Each variable is a row of z = high + low, in two float16 parts that together
// hold 22 bits. The tensor cores read it in blocks of 16 variables by 16 samples.
//
//                   samples 0-15  16-31  ...  zeros to a whole block  8 unused
//   variable 0      [           ][     ] ... [                      ][        ]
//   variable 1      [           ][     ] ... [                      ][        ]
//
// The unused values shift each row by 16 bytes, so that eight rows fall in different banks.
#pragma once

#include "instructions.cuh"
#include "settings.cuh"

constexpr int kGroups = 32 * kWarps / kWidth;
constexpr int kOwn = kPaddedSamples / kGroups;  // samples of one variable in each thread
constexpr int kPitch = kPaddedSamples + 8;

// The fields of `Counts` in records.py.
enum Count { kUsable, kFragile, kBroken, kMissing, kIncomplete, kCounts };

struct SharedTile {
  Half high[kWidth][kPitch], low[kWidth][kPitch];
  Pair partial[2][kGroups][kWidth];  // each group's part of a sum over the samples
  int counts[kCounts][kWidth];       // over all of this thread block's tiles
};
static_assert(sizeof(SharedTile) <= kSharedBytes);

PCS_DEVICE SharedTile& shared_tile() { return *reinterpret_cast<SharedTile*>(shared_memory); }

PCS_DEVICE float not_a_number() { return __uint_as_float(0x7fc00000); }
PCS_DEVICE float infinity() { return __uint_as_float(0x7f800000); }

// The value that `load_bits` read, or NaN if it is missing.
PCS_DEVICE float decode(const float*, unsigned bits) { return __uint_as_float(bits); }
PCS_DEVICE float decode(const Bfloat16*, unsigned bits) { return __uint_as_float(bits << 16); }
template <class Integer>
PCS_DEVICE float decode(const Integer*, unsigned bits) {
  return int(bits) == kMissingBits ? not_a_number() : float(int(bits));
}

// Four neighbouring samples of a covariate.
struct alignas(16) Four {
  float at[4];
};

// X, and the covariates to take out of it.
struct Matrix {
  const Stored* x;  // (kSamples, p), row-major
  i64 p;
  const Four* covariates;  // (covariate_count, kPaddedSamples), orthonormal
  int covariate_count;
};

// One thread's part in reading tiles. Every thread of the block must make the same calls.
class TileReader {
 public:
  const int column = threadIdx.x % kWidth, group = threadIdx.x / kWidth;

  PCS_DEVICE TileReader(const Matrix& matrix, i64 first) : matrix_(matrix) {
    PCS_UNROLL
    for (int i = 0; i < kCounts; ++i) {
      if (group == 0) shared_tile().counts[i][column] = 0;
    }
    if (kPrefetch) load(first);
  }

  // Leaves kLift * weight * z in shared memory, for the tile that starts at variable `first`.
  // Returns |z| for this thread's variable: 1, or 0 if it is unusable, or NaN if it is broken.
  PCS_DEVICE float standardize(i64 first, i64 next, float weight) {
    if (!kPrefetch) load(first);
    Floats<kOwn> d;
    const Scale scale = decode_and_rescale(d);
    const int missing = centre(d);
    const float squares = sum_of_squares(d);
    remove_covariates(d);
    const float left = matrix_.covariate_count ? sum_of_squares(d) : squares;

    // What remains of a variable that the covariates explain is the rounding of its values.
    const float rounding = kRounding * scale.size;
    const float noise = kSamples * rounding * rounding + kArithmeticNoise * squares;
    const bool exists = first + column < matrix_.p;
    const bool is_broken = scale.is_infinite || (missing && !kFills);
    const bool is_fragile = !is_broken && left < kFragileResidual * squares;
    const bool is_usable = exists && !is_broken && left > (is_fragile ? noise : 0);
    if (exists && group == 0) count(is_usable, is_fragile, is_broken, kFills ? missing : 0);

    const float length = is_broken ? not_a_number() : float(is_usable);
    store(d, is_usable ? kLift * weight / sqrtf(left) : length * weight);
    __syncthreads();
    if (kPrefetch) load(next);  // it arrives during the products
    return length;
  }

  // Writes this thread block's counts, as (kCounts, kWidth).
  PCS_DEVICE void report(int* counts) const {
    PCS_UNROLL
    for (int i = 0; i < kCounts; ++i) {
      if (group == 0) counts[i * kWidth + column] = shared_tile().counts[i][column];
    }
  }

 private:
  struct Scale {
    float size;  // the largest magnitude, after rescaling
    bool is_infinite;
  };

  // Starts to load a tile. The values stay as bits, since converting them would wait for the load.
  // A thread beyond the last variable reads that one, and a sample beyond the last is missing.
  PCS_DEVICE void load(i64 first) {
    const i64 p = matrix_.p;
    const Stored* from = matrix_.x + min(first + column, p - 1) + 4 * group * p;
    PCS_UNROLL
    for (int r = 0; r < kOwn; ++r) {
      const int sample_of_group_0 = r / 4 * 4 * kGroups + r % 4;
      const bool always_exists = sample_of_group_0 + 4 * (kGroups - 1) < kSamples;
      const bool exists = always_exists || sample_of_group_0 + 4 * group < kSamples;
      bits_[r] = exists ? load_bits(from) : kMissingBits;
      from += r % 4 < 3 ? p : (4 * kGroups - 3) * p;
    }
  }

  // Multiplies by a power of 2 that keeps the squares in range, and subtracts the midrange, which
  // is exact for a large offset and makes a constant zero. Missing values stay NaN.
  PCS_DEVICE Scale decode_and_rescale(Floats<kOwn>& d) {
    Pair ends = {-infinity(), -infinity()};  // the largest value, and minus the smallest
    PCS_UNROLL
    for (int r = 0; r < kOwn; ++r) {
      d.at[r] = decode(matrix_.x, bits_[r]);
      ends = larger(ends, {d.at[r], -d.at[r]});  // which skips NaN
    }
    ends = across_groups<true>(ends);
    const float size = fmaxf(fmaxf(ends.a, ends.b), 0);
    const int exponent = min(max(int(__float_as_uint(size) >> 23 & 255), 1), 253);
    const float scale = __uint_as_float((254 - exponent) << 23);
    const float midrange = (ends.a * scale - ends.b * scale) / 2;
    PCS_UNROLL
    for (int r = 0; r < kOwn; ++r) {
      if (d.at[r] == d.at[r]) d.at[r] = fmaf(d.at[r], scale, -midrange);
    }
    return {size * scale, size == infinity()};
  }

  // Subtracts the mean, and sets the missing values to 0. Returns their number.
  PCS_DEVICE int centre(Floats<kOwn>& d) {
    Pair sum_and_count = {0, 0};
    PCS_UNROLL
    for (int r = 0; r < kOwn; ++r) {
      if (d.at[r] == d.at[r]) sum_and_count = added(sum_and_count, {d.at[r], 1});
    }
    sum_and_count = across_groups(sum_and_count);
    const float mean = sum_and_count.a / fmaxf(sum_and_count.b, 1);
    PCS_UNROLL
    for (int r = 0; r < kOwn; ++r) d.at[r] = d.at[r] == d.at[r] ? d.at[r] - mean : 0;
    return kSamples - int(sum_and_count.b);
  }

  PCS_DEVICE float sum_of_squares(const Floats<kOwn>& d) {
    float sum = 0;
    PCS_UNROLL
    for (int r = 0; r < kOwn; ++r) sum = fmaf(d.at[r], d.at[r], sum);
    return across_groups({sum, 0}).a;
  }

  // Each covariate is read twice, since holding it in registers would spill.
  PCS_DEVICE void remove_covariates(Floats<kOwn>& d) {
    for (int c = 0; c < matrix_.covariate_count; ++c) {
      const Four* own = matrix_.covariates + c * (kPaddedSamples / 4) + group;
      float loading = 0;
      PCS_UNROLL
      for (int r = 0; r < kOwn; ++r)
        loading = fmaf(own[r / 4 * kGroups].at[r % 4], d.at[r], loading);
      loading = across_groups({loading, 0}).a;
      PCS_UNROLL
      for (int r = 0; r < kOwn; ++r)
        d.at[r] = fmaf(-loading, own[r / 4 * kGroups].at[r % 4], d.at[r]);
    }
  }

  PCS_DEVICE void count(bool is_usable, bool is_fragile, bool is_broken, int missing) const {
    auto& counts = shared_tile().counts;
    counts[kUsable][column] += is_usable;
    counts[kFragile][column] += is_fragile;
    counts[kBroken][column] += is_broken;
    counts[kMissing][column] += missing;
    counts[kIncomplete][column] += missing > 0;
  }

  // Writes factor * d to shared memory in its two parts, four samples at a time.
  PCS_DEVICE void store(const Floats<kOwn>& d, float factor) const {
    struct alignas(8) FourHalves {
      unsigned pair[2];
    };
    PCS_UNROLL
    for (int r = 0; r < kOwn; r += 4) {
      FourHalves high, low;
      PCS_UNROLL
      for (int i = 0; i < 2; ++i) {
        const float a = d.at[r + 2 * i] * factor, b = d.at[r + 2 * i + 1] * factor;
        high.pair[i] = pack_halves(a, b);
        const Pair rounded = unpack_halves(high.pair[i]);
        low.pair[i] = pack_halves(a - rounded.a, b - rounded.b);
      }
      const int sample = r * kGroups + 4 * group;
      *reinterpret_cast<FourHalves*>(&shared_tile().high[column][sample]) = high;
      *reinterpret_cast<FourHalves*>(&shared_tile().low[column][sample]) = low;
    }
  }

  // The sums, or the largest, over the threads that share a variable. Using two buffers in turn
  // needs one barrier for each call, and not two.
  template <bool kLargest = false>
  PCS_DEVICE Pair across_groups(Pair own) {
    turn_ ^= 1;
    auto& partial = shared_tile().partial[turn_];
    partial[group][column] = own;
    __syncthreads();
    Pair all = partial[0][column];
    PCS_UNROLL
    for (int g = 1; g < kGroups; ++g) {
      all = kLargest ? larger(all, partial[g][column]) : added(all, partial[g][column]);
    }
    return all;
  }

  PCS_DEVICE static Pair larger(Pair x, Pair y) { return {fmaxf(x.a, y.a), fmaxf(x.b, y.b)}; }
  PCS_DEVICE static Pair added(Pair x, Pair y) { return {x.a + y.a, x.b + y.b}; }

  const Matrix matrix_;
  unsigned bits_[kOwn] = {};
  int turn_ = 0;
};
