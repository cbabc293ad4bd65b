// A small matrix times some strips, handed out a row at a time while it is still in registers.
#pragma once

#include "tile.h"

namespace pcs {

// With kStripVectors, this fills three quarters of the registers with sums. Taller and narrower
// blocks of as many sums are slower.
constexpr int kPanelRows = 6;
// With more samples than this, a product goes in blocks: so many rows of the matrix, which stay in
// the second cache, by so many of a strip, which stay in the first.
constexpr int64_t kMostUnblocked = 256;
constexpr int64_t kBandRows = 96, kDepth = kStrip<float> > 32 ? 128 : 256;

enum class Shape { full, upper_triangular };

// The rows from `top` on, of which the last is repeated to fill a panel of this `height`, over the
// samples from `from` to `to`.
template <int height, class T, class Use>
PCS_INLINE void multiply_panel(const T* matrix, int64_t top, int64_t rows, int64_t from, int64_t to,
                               const Strip<T> strip, Use use) {
  const T* panel[height];
  Row<T> sums[height];
  PCS_UNROLL
  for (int r = 0; r < height; ++r) {
    panel[r] = matrix + std::min(top + r, rows - 1) * strip.n;
    sums[r] = Row<T>::all(0);
  }
  for (int64_t k = from; k < to; ++k) {
    if (strip.lookahead) strip.lookahead->advance(k);
    const Row<T> values = strip.row(k);
    PCS_UNROLL
    for (int r = 0; r < height; ++r) sums[r] = sums[r] + Row<T>::all(panel[r][k]) * values;
  }
  PCS_UNROLL
  for (int r = 0; r < height; ++r) {
    if (top + r < rows) use(top + r, sums[r]);
  }
}

// The rows from `first` to `rows`, likewise.
template <class T, class Use>
PCS_INLINE void multiply_band(const T* matrix, int64_t first, int64_t rows, Shape shape,
                              int64_t from, int64_t to, const Strip<T> strip, Use use) {
  if (rows == 1) return multiply_panel<1>(matrix, 0, rows, from, to, strip, use);
  for (int64_t top = first; top < rows; top += kPanelRows) {
    const int64_t start = shape == Shape::upper_triangular ? std::max(top, from) : from;
    multiply_panel<kPanelRows>(matrix, top, rows, start, to, strip, use);
  }
}

// Sets sums[s * (rows - first) + i - first] to row i of the product with strip s.
template <class T>
PCS_NOINLINE void sum_band(const T* matrix, int64_t first, int64_t rows, Shape shape,
                           const Strip<T>* strips, int count, Row<T>* sums) {
  const int64_t n = strips->n, height = rows - first;
  std::fill_n(sums, count * height, Row<T>::all(0));
  for (int64_t from = shape == Shape::upper_triangular ? first : 0; from < n; from += kDepth) {
    for (int s = 0; s < count; ++s) {
      Strip<T> strip = strips[s];
      strip.lookahead = nullptr;  // the products need all of the cache
      Row<T>* of_strip = sums + s * height;
      multiply_band(
          matrix, first, rows, shape, from, std::min(from + kDepth, n), strip,
          [&](int64_t i, const Row<T>& row) { of_strip[i - first] = of_strip[i - first] + row; });
    }
  }
}

// Calls `use(s, i, row)` with row i of matrix @ strips[s]. Each strip's rows come in order.
// `matrix` is rows x n.
template <class T, class Use>
PCS_INLINE void for_each_product(const T* matrix, int64_t rows, Shape shape, const Strip<T>* strips,
                                 int count, Use use) {
  if (strips->n <= kMostUnblocked) {
    for (int s = 0; s < count; ++s) {
      multiply_band(matrix, 0, rows, shape, 0, strips->n, strips[s],
                    [&](int64_t i, const Row<T>& row) { use(s, i, row); });
    }
    return;
  }
  std::vector<Row<T>> sums(count * std::min(rows, kBandRows));
  for (int64_t first = 0; first < rows; first += kBandRows) {
    const int64_t last = std::min(first + kBandRows, rows);
    sum_band(matrix, first, last, shape, strips, count, sums.data());
    const Row<T>* sum = sums.data();
    for (int s = 0; s < count; ++s) {
      for (int64_t i = first; i < last; ++i) use(s, i, *sum++);
    }
  }
}

// The same for one strip, with `use(i, row)`.
template <class T, class Use>
PCS_INLINE void for_each_product(const T* matrix, int64_t rows, Shape shape, const Strip<T> strip,
                                 Use use) {
  for_each_product(matrix, rows, shape, &strip, 1,
                   [&](int, int64_t i, const Row<T>& row) { use(i, row); });
}

}  // namespace pcs
