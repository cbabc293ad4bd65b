// The first pass: the sum of gamma z z', as dot products of a tile's rows.
#pragma once

#include "standardize.h"

namespace pcs {

// The lower triangle of G, in squares whose sums fill the registers.
template <class T>
class GramSum {
 public:
  // A wide tile pays less for adding up lanes, and a narrow one keeps its rows in the first cache.
  static constexpr int64_t kTileWidth = 2048 / sizeof(T);

  explicit GramSum(int64_t n)
      : n_(n), bands_(round_up(n, kSide) / kSide), sums_(offset(bands_, 0)) {}

  void add(Tile<T>& tile) {
    for (int64_t start = 0; start < bands_; start += kCachedBands) {
      for (int64_t i = start; i < bands_; ++i) {
        for (int64_t j = start; j <= i && j < start + kCachedBands; ++j) add_square(tile, i, j);
      }
    }
  }

  void write_lower_triangle(T* matrix) const {
    for (int64_t i = 0; i < n_; ++i) {
      for (int64_t j = 0; j <= i; ++j) {
        matrix[i * n_ + j] = sums_[offset(i / kSide, j / kSide) + i % kSide * kSide + j % kSide];
      }
    }
  }

 private:
  static constexpr int kSide = kRegisters == 32 ? 5 : 3;  // rows in a band
  static constexpr int64_t kSquareSize = round_up(kSide * kSide, kLanes<T>);
  // So many bands stay in the second cache while all the others pass by.
  static constexpr int64_t kCachedBands = (256 << 10) / (kSide * kTileWidth * sizeof(T));

  static int64_t offset(int64_t i, int64_t j) { return (i * (i + 1) / 2 + j) * kSquareSize; }

  void add_square(Tile<T>& tile, int64_t i, int64_t j) {
    const T *left = tile.row(i * kSide), *right = tile.row(j * kSide);
    const int64_t stride = tile.stride, width = tile.width;
    Vector<T> sums[kSide * kSide];
    PCS_UNROLL
    for (auto& sum : sums) sum = Vector<T>{};
    for (int64_t k = 0; k < width; k += kLanes<T>) {
      tile.lookahead.advance(k / kLanes<T>);
      Vector<T> rights[kSide];
      PCS_UNROLL
      for (int b = 0; b < kSide; ++b) rights[b] = load_once(right + b * stride + k);
      PCS_UNROLL
      for (int a = 0; a < kSide; ++a) {
        const Vector<T> value = load_once(left + a * stride + k);
        PCS_UNROLL
        for (int b = 0; b < kSide; ++b) sums[a * kSide + b] += value * rights[b];
      }
    }
    add_lane_sums<T>(sums, &sums_[offset(i, j)]);
  }

  const int64_t n_, bands_;
  std::vector<T> sums_;
};

template <class T>
void gram(const Block& block, const GramJob& job, Counts& counts) {
  Standardizer<T> columns(block, GramSum<T>::kTileWidth, counts);
  GramSum<T> sum(block.n);
  while (columns.read_tile()) {
    if (block.n > kMostUnblocked) columns.tile.lookahead = {};  // G needs all of the cache
    for (int64_t offset = 0; offset < columns.tile.width; offset += kStrip<T>) {
      const Strip<T> strip = columns.tile.strip(offset);
      Row<T> scale = columns.standardize(strip);
      if (job.gamma) {
        T gamma[kStrip<T>] = {};
        std::copy_n(static_cast<const T*>(job.gamma) + strip.first, strip.width, gamma);
        scale = scale * sqrt(Row<T>::from(gamma));
      }
      for (int64_t i = 0; i < strip.n; ++i) strip.set_row(i, strip.row(i) * scale);
    }
    sum.add(columns.tile);
  }
  sum.write_lower_triangle(static_cast<T*>(job.matrix));
}

}  // namespace pcs
