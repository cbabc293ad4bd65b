// A small matrix times a strip, handed out a row at a time while it is still in registers.
#pragma once

#include "tile.h"

namespace pcs {

// With kStripVectors, this fills three quarters of the registers with sums.
constexpr int kPanelRows = 6;

enum class Shape { full, upper_triangular };

// The rows from `top` on, of which the last is repeated to fill a panel of this `height`.
template <int height, class T, class Use>
PCS_INLINE void multiply_panel(const T* matrix, int64_t top, int64_t rows, Shape shape,
                               const Strip<T> strip, Use use) {
  const T* panel[height];
  Row<T> sums[height];
  PCS_UNROLL
  for (int r = 0; r < height; ++r) {
    panel[r] = matrix + std::min(top + r, rows - 1) * strip.n;
    sums[r] = Row<T>::all(0);
  }
  for (int64_t k = shape == Shape::upper_triangular ? top : 0; k < strip.n; ++k) {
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

// Calls `use(i, row)` with each row of matrix @ strip, in order. `matrix` is rows x n.
template <class T, class Use>
PCS_INLINE void for_each_product(const T* matrix, int64_t rows, Shape shape, const Strip<T> strip,
                                 Use use) {
  if (rows == 1) return multiply_panel<1>(matrix, 0, rows, shape, strip, use);
  for (int64_t top = 0; top < rows; top += kPanelRows) {
    multiply_panel<kPanelRows>(matrix, top, rows, shape, strip, use);
  }
}

}  // namespace pcs
