// Asks for the next tile's memory a little at a time, so that it arrives during the products.
#pragma once

#include <algorithm>

#include "simd.h"

namespace pcs {

PCS_INLINE void prefetch_line(const void* line) {
  constexpr int kForReading = 0, kToSecondCache = 2;
  __builtin_prefetch(line, kForReading, kToSecondCache);
}

class Lookahead {
 public:
  // With more rows the products dwarf the reading, and need all of the cache.
  static constexpr int64_t kMostRows = 256;

  // `stride` and `width` count values.
  template <class Stored>
  void aim(const Stored* corner, int64_t rows, int64_t stride, int64_t width) {
    corner_ = reinterpret_cast<const char*>(corner);
    stride_ = stride * int64_t(sizeof(Stored));
    width_ = width * int64_t(sizeof(Stored));
    rows_ = rows <= kMostRows ? rows : 0;
    row_ = done_ = 0;
  }

  PCS_INLINE void advance() {
    if (row_ == rows_) return;
    const int64_t stop = std::min(done_ + kStepBytes, width_);
    for (; done_ < stop; done_ += kCacheLine) prefetch_line(corner_ + row_ * stride_ + done_);
    if (done_ >= width_) ++row_, done_ = 0;
  }

 private:
  static constexpr int64_t kStepBytes = 8 * kCacheLine;

  const char* corner_ = nullptr;
  int64_t rows_ = 0, stride_ = 0, width_ = 0;  // the last two in bytes
  int64_t row_ = 0, done_ = 0;
};

}  // namespace pcs
