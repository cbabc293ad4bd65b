// A few rows times PLINK's lines of 2-bit calls, as they are stored.
//
// Counting bits gives a line's mean. Each pair of bits then looks its centred value up in a table
// of four, and the rows have been reordered to meet the calls in the order that shifts bring them.
// Zeros are not skipped, since that gains only below an allele frequency of 2%.
#pragma once

#include <algorithm>
#include <vector>

#include "interface.h"
#include "simd.h"

namespace pcs {

class CallMultiplier {
 public:
  explicit CallMultiplier(const CallsJob& job)
      : job_(job),
        words_(job.runs * kRunWords),
        lines_(kLinesAtOnce * words_),
        wanted_(words_ / 2) {
    std::memcpy(wanted_.data(), job.wanted, words_ * sizeof(uint32_t));
    for (const uint64_t bits : wanted_) samples_ += __builtin_popcountll(bits);
  }

  void run() {
    std::fill_n(job_.out, job_.p * job_.rows, 0.0);
    for (int64_t first = 0; first < job_.p; first += kLinesAtOnce) {
      const int64_t count = std::min(kLinesAtOnce, job_.p - first);
      for (int64_t j = 0; j < count; ++j) read_line(first + j, j);
      for (int64_t run = 0; run < job_.runs; run += kRunsAtOnce) {
        int64_t row = 0;
        for (; row + 4 <= job_.rows; row += 4) multiply<4>(first, count, run, row);
        for (; row + 2 <= job_.rows; row += 2) multiply<2>(first, count, run, row);
        if (row < job_.rows) multiply<1>(first, count, run, row);
      }
    }
  }

 private:
  using Floats = Vector<float>;
  using Words = Vector<uint32_t>;
  static constexpr int kCallsInAWord = 16, kRunWords = 16, kRunCalls = kCallsInAWord * kRunWords;
  static constexpr int kTogether = kRegisters / 8;  // lines, whose sums share the registers
  // So many runs of four rows stay in the first cache while so many lines pass. Their sums are then
  // added in float64.
  static constexpr int64_t kRunsAtOnce = 6, kLinesAtOnce = 32;

  // The codes 0 to 3 mean two copies, a missing call, one copy and none.
  void read_line(int64_t variant, int64_t place) {
    uint32_t* line = &lines_[place * words_];
    std::memcpy(line, job_.lines + variant * job_.line_bytes, job_.line_bytes);
    int64_t low = 0, high = 0, both = 0;
    for (size_t i = 0; i < wanted_.size(); ++i) {
      uint64_t bits;
      std::memcpy(&bits, line + 2 * i, sizeof bits);
      low += __builtin_popcountll(bits & wanted_[i]);
      high += __builtin_popcountll(bits >> 1 & wanted_[i]);
      both += __builtin_popcountll(bits >> 1 & bits & wanted_[i]);
    }
    const int64_t missing = low - both, ones = high - both, twos = samples_ - missing - high;
    int64_t* tally = job_.tallies + 3 * variant;
    tally[0] = twos, tally[1] = ones, tally[2] = missing;
    const double mean = double(2 * twos + ones) / std::max<int64_t>(samples_ - missing, 1);
    const float table[4] = {float(2 - mean), 0, float(1 - mean), float(-mean)};
    for (int lane = 0; lane < kLanes<float>; ++lane) tables_[place][lane] = table[lane % 4];
  }

  // By the lowest two bits of each word.
  static PCS_INLINE Floats look_up(Floats table, Words codes) {
#ifdef __AVX2__
    Floats values;
    asm("vpermilps %2, %1, %0" : "=v"(values) : "v"(table), "v"(codes));
    return values;
#else
    const Floats zero{};
    const auto is_odd = (codes & 1) != 0;
    return (codes & 2) != 0 ? (is_odd ? table[3] + zero : table[2] + zero)
                            : (is_odd ? zero : table[0] + zero);
#endif
  }

  template <int height>
  PCS_NOINLINE void multiply(int64_t first, int64_t count, int64_t run, int64_t row) {
    const int64_t stop = std::min(run + kRunsAtOnce, job_.runs), stride = job_.runs * kRunCalls;
    for (int64_t j = 0; j < count; j += kTogether) {
      Floats sums[kTogether][height] = {};
      for (int64_t word = run * kRunWords; word < stop * kRunWords; word += kLanes<float>) {
        const float* values =
            job_.matrix + row * stride + word / kRunWords * kRunCalls + word % kRunWords;
        Words codes[kTogether];
        PCS_UNROLL
        for (int t = 0; t < kTogether; ++t) codes[t] = load(&lines_[(j + t) * words_ + word]);
        for (int k = 0; k < kCallsInAWord; ++k, values += kRunWords) {
          Floats centred[kTogether];
          PCS_UNROLL
          for (int t = 0; t < kTogether; ++t) {
            centred[t] = look_up(tables_[j + t], codes[t]);
            codes[t] >>= 2;
          }
          PCS_UNROLL
          for (int r = 0; r < height; ++r) {
            const Floats value = load_once(values + r * stride);
            PCS_UNROLL
            for (int t = 0; t < kTogether; ++t) sums[t][r] += centred[t] * value;
          }
        }
      }
      PCS_UNROLL
      for (int t = 0; t < kTogether; ++t) {
        PCS_UNROLL
        for (int r = 0; r < height; ++r) {
          if (j + t < count)
            job_.out[(first + j + t) * job_.rows + row + r] += lane_sum<float>(sums[t][r]);
        }
      }
    }
  }

  const CallsJob& job_;
  const int64_t words_;  // in a line, once it is padded to whole runs
  int64_t samples_ = 0;
  std::vector<uint32_t> lines_;
  std::vector<uint64_t> wanted_;
  Floats tables_[kLinesAtOnce] = {};
};

}  // namespace pcs
