// Targets and columns rounded to bytes, and an upper bound on |h| from their exact integer product.
//
// A target t is rounded to b = sigma (t + beta), and a column w to a = s w + alpha. Then
//
//   a . b / sigma = s (w . t) + alpha . t + a . beta.
//
// By Cauchy and Schwarz, |alpha . t| <= |alpha| |t| and |a . beta| <= |a| |beta|. A float32 product
// of n terms is within n 2^-23 |w| |t| of w . t, in any order, and s |w| <= |a| + |alpha|. So
//
//   s |float32(w . t)| <= |a . b| / sigma + |alpha| |t| + (|a| + |alpha|) (|beta| + n 2^-23 |t|).
//
// Every length there is measured, not assumed. kMargin covers the rounding of those measurements
// and of the bound itself, which is below n 2^-23 of each, for n up to 4,096.
//
// Four samples share a lane of 32 bits. The instructions take one side unsigned, so a + 128 is
// stored, and each sum starts at -128 times the sum of b. VNNI adds a lane's four products to it
// at once. Without VNNI they are added in pairs to its two halves, which wrap, and are emptied
// after each chunk of 64 samples. Two conditions on the scales then keep the sums exact:
// - A pair of b has |b0| + |b1| <= 128, so that 255 times it does not saturate.
// - A half meets a group of 32 samples, over which |a| |b| <= 32767, so that it ends in range.
#pragma once

#include "tile.h"
#include "x86.h"

namespace pcs {

// A bit for each column in which `a` is above `b`.
PCS_INLINE uint64_t above(const Row<float>& a, const Row<float>& b) {
  uint64_t bits = 0;
  PCS_UNROLL
  for (int v = 0; v < kStripVectors; ++v) {
    bits |= lanes_above(a.vectors[v], b.vectors[v]) << kLanes<float> * v;
  }
  return bits;
}

constexpr int64_t kChunk = 64;  // samples
constexpr int kBytePanelRows = 6;
constexpr float kMargin = 1.001f;
// Adding this rounds a small float to a whole number, which is then in its lowest bits.
constexpr float kRounder = 3 << 22;

// The targets, prepared once for a whole pass.
class CoarseTargets {
 public:
  struct Measures {
    float unit;    // 1 / sigma
    float length;  // |t|
    float error;   // |beta| + n 2^-23 |t|
  };

  // Zero rows follow the real ones, so that a panel can start at any of those.
  CoarseTargets(const float* targets, int64_t rows, int64_t n, bool whitened, bool vnni)
      : is_whitened(whitened),
        has_vnni(vnni),
        quads(round_up(n, 4) / 4),
        chunks(vnni ? 1 : round_up(n, kChunk) / kChunk),
        vectors(round_up(n, kLanes<float>) / kLanes<float>),
        exact(rows * vectors),
        bytes((rows + kBytePanelRows) * quads),
        starts((rows + kBytePanelRows) * chunks),
        measures(rows + kBytePanelRows) {
    std::vector<float> t(round_up(n, kChunk)), b(t.size());
    for (int64_t row = 0; row < rows; ++row) {
      std::copy_n(targets + row * n, n, t.begin());
      std::memcpy(&exact[row * vectors], t.data(), vectors * kVectorBytes);
      const float sigma = scale(t);
      if (!std::isfinite(sigma)) continue;  // the row is zero
      for (size_t i = 0; i < t.size(); ++i) b[i] = (sigma * t[i] + kRounder) - kRounder;
      store_row(row, b);
      const float length = std::sqrt(squares(t));
      for (size_t i = 0; i < t.size(); ++i) t[i] = sigma * t[i] - b[i];
      const float error = std::sqrt(squares(t)) / sigma + n * 0x1p-23f * length;
      measures[row] = {1 / sigma, length, error};
    }
  }

  const bool is_whitened, has_vnni;
  const int64_t quads, chunks, vectors;  // in a row of bytes, of starts and of exact
  std::vector<Vector<float>> exact;
  std::vector<int32_t> bytes, starts;
  std::vector<Measures> measures;
  float longest_group = 0;  // of any b

 private:
  // Calls `use(group, first)` for each pair of samples.
  template <class Use>
  static void for_each_pair(const std::vector<float>& values, Use use) {
    for (size_t i = 0; i < values.size(); i += 2) use(i / kChunk * 2 + i / 2 % 2, &values[i]);
  }

  static float squares(const std::vector<float>& values) {
    Vector<float> sum{};
    for (size_t i = 0; i < values.size(); i += kLanes<float>)
      sum += load(&values[i]) * load(&values[i]);
    return lane_sum<float>(sum);
  }

  static float longest(const std::vector<float>& values) {
    std::vector<float> groups(values.size() / kChunk * 2);
    for_each_pair(values,
                  [&](size_t g, const float* x) { groups[g] += x[0] * x[0] + x[1] * x[1]; });
    return std::sqrt(*std::max_element(groups.begin(), groups.end()));
  }

  float scale(const std::vector<float>& t) const {
    float widest = 0;
    for_each_pair(t, [&](size_t, const float* x) {
      const float first = std::abs(x[0]), second = std::abs(x[1]);
      widest = std::max(widest, has_vnni ? std::max(first, second) : first + second);
    });
    // 178 leaves a and b about equal shares of 32767.
    return has_vnni ? 127 / widest : std::min(127 / widest, 178 / longest(t));
  }

  void store_row(int64_t row, const std::vector<float>& b) {
    int8_t* out = reinterpret_cast<int8_t*>(&bytes[row * quads]);
    int32_t sum = 0;
    for (int64_t i = 0; i < 4 * quads; ++i) sum += out[i] = int8_t(b[i]);
    starts[row * chunks] = -128 * sum;
    if (has_vnni) return;
    std::vector<uint16_t> halves(2 * chunks);
    for_each_pair(b, [&](size_t g, const float* x) { halves[g] -= 128 * int(x[0] + x[1]); });
    std::memcpy(&starts[row * chunks], halves.data(), chunks * sizeof(int32_t));
    longest_group = std::max(longest_group, longest(b));
  }
};

// One strip of columns, rounded to meet those targets.
class CoarseStrip {
 public:
  // `to_h` takes a column's products to h.
  void set(const CoarseTargets& targets, const Strip<float>& strip, const Row<float>& to_h) {
    const Floats s = scale(targets, strip), rounder = Floats::all(kRounder + 128);
    Floats squares = Floats::all(0), errors = squares;
    quads_.resize(targets.quads * kStripVectors);
    for (int64_t quad = 0; quad < targets.quads; ++quad) {
      Vector<uint32_t> packed[kStripVectors] = {};
      PCS_UNROLL
      for (int k = 0; k < 4; ++k) {
        const Floats scaled = 4 * quad + k < strip.n ? s * strip.row(4 * quad + k) : Floats::all(0);
        const Floats shifted = scaled + rounder, a = shifted - rounder;
        squares = squares + a * a;
        errors = errors + (a - scaled) * (a - scaled);
        PCS_UNROLL
        for (int v = 0; v < kStripVectors; ++v) {
          packed[v] |= (Vector<uint32_t>(shifted.vectors[v]) & 255) << 8 * k;
        }
      }
      std::memcpy(&quads_[quad * kStripVectors], packed, sizeof packed);
    }
    per_sum_ = each([](auto x, auto by) { return by == 0 ? by : kMargin * x / by; }, to_h, s);
    per_length_ = per_sum_ * sqrt(errors);
    per_error_ = per_sum_ * sqrt(squares) + per_length_;
  }

  // Sets out[stride * r] to the bounds against row `top` + r, for a panel, and returns the highest.
  Row<float> bound(const CoarseTargets& targets, int64_t top, Row<float>* out,
                   int64_t stride) const {
    constexpr bool kMayHaveVnni = kVectorBytes == 64;
    if (kMayHaveVnni && targets.has_vnni) return at_once<kMayHaveVnni>(targets, top, out, stride);
    return in_chunks(targets, top, out, stride);
  }

 private:
  using Floats = Row<float>;
  using Panel = Lanes[kBytePanelRows][kStripVectors];

  static Floats scale(const CoarseTargets& targets, const Strip<float>& strip) {
    Floats widest = Floats::all(0), longest = widest;
    for (int64_t start = 0; start < strip.n; start += kChunk) {
      for (int half = 0; half < 2; ++half) {
        Floats squares = Floats::all(0);
        const int64_t stop = std::min(start + kChunk, strip.n);
        for (int64_t i = start + 2 * half; i < stop; i += i % 2 ? 3 : 1) {
          widest = max(widest, abs(strip.row(i)));
          squares = squares + strip.row(i) * strip.row(i);
        }
        longest = max(longest, squares);
      }
    }
    const Floats fitting = each([](auto x) { return x == 0 ? x : 126 / x; }, widest);
    if (targets.has_vnni) return fitting;
    // Rounding lengthens a group by at most the root of 32 / 4.
    const float room = 32767 / (kMargin * targets.longest_group) - 2.83f;
    return min(Floats::all(room) * safe_rsqrt(longest), fitting);
  }

  template <bool vnni>
  PCS_INLINE void multiply(const CoarseTargets& targets, int64_t top, int64_t chunk,
                           Panel& sums) const {
    const int32_t* bytes = &targets.bytes[top * targets.quads];
    const int64_t depth = targets.quads, from = chunk * kChunk / 4;
    const int64_t to = vnni ? depth : std::min(from + kChunk / 4, depth);
    PCS_UNROLL
    for (int r = 0; r < kBytePanelRows; ++r) {
      PCS_UNROLL
      for (Lanes& sum : sums[r]) sum = targets.starts[(top + r) * targets.chunks + chunk] - Lanes{};
    }
    for (int64_t k = from; k < to; ++k) {
      Lanes a[kStripVectors];
      PCS_UNROLL
      for (int v = 0; v < kStripVectors; ++v) a[v] = quads_[k * kStripVectors + v];
      PCS_UNROLL
      for (int r = 0; r < kBytePanelRows; ++r) {
        const Lanes b = bytes[r * depth + k] - Lanes{};
        PCS_UNROLL
        for (int v = 0; v < kStripVectors; ++v)
          sums[r][v] = plus_products<vnni>(sums[r][v], a[v], b);
      }
    }
  }

  template <bool vnni>
  PCS_NOINLINE Floats at_once(const CoarseTargets& targets, int64_t top, Floats* out,
                              int64_t stride) const {
    Panel totals;
    multiply<vnni>(targets, top, 0, totals);
    return write_bounds(targets, top, totals, out, stride);
  }

  PCS_NOINLINE Floats in_chunks(const CoarseTargets& targets, int64_t top, Floats* out,
                                int64_t stride) const {
    Panel totals;
    add_chunk<true>(targets, top, 0, totals);
    for (int64_t chunk = 1; chunk < targets.chunks; ++chunk) {
      add_chunk<false>(targets, top, chunk, totals);
    }
    return write_bounds(targets, top, totals, out, stride);
  }

  // The first sets the totals, since clearing them would take a fifth of the time.
  template <bool is_first>
  PCS_INLINE void add_chunk(const CoarseTargets& targets, int64_t top, int64_t chunk,
                            Panel& totals) const {
    Panel sums;
    multiply<false>(targets, top, chunk, sums);
    PCS_UNROLL
    for (int r = 0; r < kBytePanelRows; ++r) {
      PCS_UNROLL
      for (int v = 0; v < kStripVectors; ++v) {
        totals[r][v] = sum_of_halves(sums[r][v]) + (is_first ? Lanes{} : totals[r][v]);
      }
    }
    asm("" : "+m"(totals));  // they stay in memory, and leave the registers to the sums
  }

  PCS_INLINE Floats write_bounds(const CoarseTargets& targets, int64_t top, const Panel& totals,
                                 Floats* out, int64_t stride) const {
    Floats highest = Floats::all(0);
    PCS_UNROLL
    for (int r = 0; r < kBytePanelRows; ++r) {
      const auto [unit, length, error] = targets.measures[top + r];
      Floats sum;
      PCS_UNROLL
      for (int v = 0; v < kStripVectors; ++v) {
        sum.vectors[v] = __builtin_convertvector(totals[r][v], Vector<float>);
      }
      const Floats slack = Floats::all(length) * per_length_ + Floats::all(error) * per_error_;
      const Floats bounds = abs(sum) * Floats::all(unit) * per_sum_ + slack;
      out[r * stride] = bounds;
      highest = max(bounds, highest);
    }
    return highest;
  }

  std::vector<Lanes> quads_;
  Floats per_sum_, per_length_, per_error_;  // what each of a target's measures adds to the bound
};

}  // namespace pcs
