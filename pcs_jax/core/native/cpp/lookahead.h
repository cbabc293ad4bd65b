// Asks for the next tile's memory a little at a time, so that it arrives during the products.
// Above 256 samples the products need all of the cache, and it gains nothing.
#pragma once

#include "simd.h"

namespace pcs {

PCS_INLINE void prefetch_line(const void* line) {
  constexpr int kForReading = 0, kToSecondCache = 2;
  __builtin_prefetch(line, kForReading, kToSecondCache);
}

class Lookahead {
 public:
  // `stride` and `width` count values.
  template <class Stored>
  void aim(const Stored* corner, int64_t rows, int64_t stride, int64_t width) {
    row_ = reinterpret_cast<const char*>(corner);
    stride_ = stride * int64_t(sizeof(Stored));
    width_ = width * int64_t(sizeof(Stored));
    rows_left_ = rows;
    done_ = 0;
  }

  // For each turn of a product's innermost loop. Longer bursts would stall it.
  PCS_INLINE void advance(int64_t turn) {
    if (turn % kTurnsInAStep || !rows_left_) return;
    PCS_UNROLL
    for (int line = 0; line < kLinesInAStep; ++line) {
      done_ += kCacheLine;
      prefetch_line(row_ + done_ - 1);  // a line that this tile shares is here already
    }
    if (done_ >= width_) row_ += stride_, --rows_left_, done_ = 0;
  }

 private:
  static constexpr int kTurnsInAStep = 8, kLinesInAStep = 4;

  const char* row_ = nullptr;
  int64_t rows_left_ = 0;
  int64_t stride_ = 0, width_ = 0, done_ = 0;  // in bytes
};

}  // namespace pcs
