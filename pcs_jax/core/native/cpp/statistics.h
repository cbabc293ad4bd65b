// The ways to reduce a variable's products with q responses to one score.
//
// Each is given the rows in turn through `add`. `take` returns the scores and starts afresh.
#pragma once

#include <vector>

#include "row.h"

namespace pcs {

template <class T>
struct Length {
  Row<T> squares = Row<T>::all(0);

  PCS_INLINE void add(const Row<T>& h) { squares = squares + h * h; }
  Row<T> take() { return sqrt(std::exchange(squares, Row<T>::all(0))); }
};

template <class T>
struct Largest {
  Row<T> top = Row<T>::all(0);

  PCS_INLINE void add(const Row<T>& h) { top = max(top, abs(h)); }
  Row<T> take() { return std::exchange(top, Row<T>::all(0)); }
};

// The delta-th largest magnitude, by insertion into a sorted list. The cost grows with delta.
template <class T>
struct Shortlist {
  static constexpr int64_t kLongest = 32;  // past this, Bisection is cheaper
  std::vector<Row<T>> levels;              // delta of them, descending

  PCS_INLINE void add(const Row<T>& h) {
    Row<T> rest = abs(h);
    for (Row<T>& level : levels) {
      const Row<T> held = level;
      level = max(held, rest);
      rest = min(held, rest);
    }
  }

  Row<T> take() {
    const Row<T> last = levels.back();
    std::fill(levels.begin(), levels.end(), Row<T>::all(0));
    return last;
  }
};

// The same for any delta. Magnitudes sort as their bits do, so it settles one bit at a time.
template <class T>
struct Bisection {
  int64_t delta;
  std::vector<Row<T>> magnitudes = {};

  PCS_INLINE void add(const Row<T>& h) { magnitudes.push_back(abs(h)); }

  Row<T> take() {
    using Integers = BitVector<T>;
    Row<T> found = Row<T>::all(0);
    for (int bit = 8 * sizeof(T) - 2; bit >= 0; --bit) {
      const Row<T> trial =
          each([bit](auto x) { return (Vector<T>)((Integers)x | Bits<T>(1) << bit); }, found);
      Integers reached[kStripVectors] = {};
      for (const Row<T>& row : magnitudes) {
        PCS_UNROLL
        for (int v = 0; v < kStripVectors; ++v) {
          reached[v] -= (Integers)row.vectors[v] >= (Integers)trial.vectors[v];  // true is -1
        }
      }
      PCS_UNROLL
      for (int v = 0; v < kStripVectors; ++v) {
        found.vectors[v] = reached[v] >= Bits<T>(delta) ? trial.vectors[v] : found.vectors[v];
      }
    }
    magnitudes.clear();
    return found;
  }
};

}  // namespace pcs
