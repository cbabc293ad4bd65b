// The scratch that holds a few hundred columns, in the working type, while they are in cache.
#pragma once

#include <algorithm>
#include <vector>

#include "lookahead.h"
#include "row.h"

namespace pcs {

// `kStrip` consecutive columns of a tile, of which the first `width` are real and the rest zero.
template <class T>
struct Strip {
  T* values;
  int64_t n;
  int64_t stride;
  int64_t first;  // the position in the block
  int width;
  Lookahead* lookahead = nullptr;  // its tile's

  PCS_INLINE Row<T> row(int64_t i) const { return Row<T>::from(values + i * stride); }
  PCS_INLINE void set_row(int64_t i, const Row<T>& row) const { row.write(values + i * stride); }
};

template <class T>
class Tile {
 public:
  // Zero rows follow the n real ones, so that the kernels can work in whole blocks.
  static constexpr int64_t kSpareRows = 16;

  Tile(int64_t n, int64_t capacity)
      : n(n),
        capacity(round_up(capacity, kStrip<T>)),
        // The extra line spreads a column over all the cache's sets.
        stride(this->capacity + kCacheLine / sizeof(T)),
        storage_((n + kSpareRows) * stride / kLanes<T>) {}

  T* row(int64_t i) { return reinterpret_cast<T*>(storage_.data()) + i * stride; }

  Strip<T> strip(int64_t offset) {
    int real = std::min<int64_t>(kStrip<T>, width - offset);
    return {row(0) + offset, n, stride, first + offset, real, &lookahead};
  }

  const int64_t n, capacity, stride;
  int64_t first = 0, width = 0;  // the block's columns that it holds now
  Lookahead lookahead;

 private:
  std::vector<Vector<T>> storage_;
};

}  // namespace pcs
