// A strip is as many columns as the kernels hold in registers at once. A Row is one row of it.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "simd.h"

namespace pcs {

constexpr int kStripVectors = kRegisters / 8;
template <class T>
constexpr int kStrip = kStripVectors * kLanes<T>;

template <class T>
struct Row {
  Vector<T> vectors[kStripVectors];

  // GCC's own copies go in small pieces, which stall the loads that follow.
  Row() = default;
  PCS_INLINE Row(const Row& other) { *this = other; }
  PCS_INLINE Row& operator=(const Row& other) {
    PCS_UNROLL
    for (int v = 0; v < kStripVectors; ++v) vectors[v] = other.vectors[v];
    return *this;
  }

  static PCS_INLINE Row all(T value) {
    Row row;
    PCS_UNROLL
    for (auto& vector : row.vectors) vector = value - Vector<T>{};
    return row;
  }

  static PCS_INLINE Row from(const T* values) {
    Row row;
    PCS_UNROLL
    for (int v = 0; v < kStripVectors; ++v) row.vectors[v] = load(values + v * kLanes<T>);
    return row;
  }

  PCS_INLINE void write(T* values) const {
    PCS_UNROLL
    for (int v = 0; v < kStripVectors; ++v) store(values + v * kLanes<T>, vectors[v]);
  }

  // Writes only the first `count` columns.
  void write(T* values, int count) const { std::memcpy(values, vectors, count * sizeof(T)); }

  T operator[](int column) const { return vectors[column / kLanes<T>][column % kLanes<T>]; }
};

// Applies a function of vectors across whole rows.
template <class Function, class T, class... Rows>
PCS_INLINE Row<T> each(Function function, const Row<T>& first, const Rows&... rest) {
  Row<T> row;
  PCS_UNROLL
  for (int v = 0; v < kStripVectors; ++v) {
    row.vectors[v] = function(first.vectors[v], rest.vectors[v]...);
  }
  return row;
}

template <class T>
PCS_INLINE Row<T> operator+(const Row<T>& a, const Row<T>& b) {
  return each([](auto x, auto y) { return x + y; }, a, b);
}

template <class T>
PCS_INLINE Row<T> operator-(const Row<T>& a, const Row<T>& b) {
  return each([](auto x, auto y) { return x - y; }, a, b);
}

template <class T>
PCS_INLINE Row<T> operator*(const Row<T>& a, const Row<T>& b) {
  return each([](auto x, auto y) { return x * y; }, a, b);
}

template <class T>
PCS_INLINE Row<T> operator/(const Row<T>& a, const Row<T>& b) {
  return each([](auto x, auto y) { return x / y; }, a, b);
}

template <class T>
PCS_INLINE Row<T> max(const Row<T>& a, const Row<T>& b) {
  return each([](auto x, auto y) { return x > y ? x : y; }, a, b);
}

template <class T>
PCS_INLINE Row<T> min(const Row<T>& a, const Row<T>& b) {
  return each([](auto x, auto y) { return x < y ? x : y; }, a, b);
}

template <class T>
PCS_INLINE Row<T> abs(const Row<T>& a) {
  constexpr auto all_but_sign = std::numeric_limits<Bits<T>>::max();
  return each([](auto x) { return (Vector<T>)((BitVector<T>)x & all_but_sign); }, a);
}

template <class T>
PCS_INLINE Row<T> sqrt(const Row<T>& a) {
  T values[kStrip<T>];
  a.write(values);
  for (T& value : values) value = std::sqrt(value);
  return Row<T>::from(values);
}

// No value may be NaN.
template <class T>
PCS_INLINE T largest(const Row<T>& row) {
  const auto larger = [](auto a, auto b) { return a > b ? a : b; };
  Vector<T> top = row.vectors[0];
  PCS_UNROLL
  for (int v = 1; v < kStripVectors; ++v) top = larger(top, row.vectors[v]);
  return fold<T>(top, larger);
}

// The sum of `term(i)` for i below n, in runs, so that a million float32 terms keep six digits.
template <class T, class Term>
PCS_INLINE Row<T> sum_rows(int64_t n, Term term) {
  constexpr int64_t kRun = 256;
  Row<T> total = Row<T>::all(0);
  for (int64_t start = 0; start < n; start += kRun) {
    Row<T> sum = Row<T>::all(0);
    for (int64_t i = start; i < std::min(start + kRun, n); ++i) sum = sum + term(i);
    total = total + sum;
  }
  return total;
}

// The row with zeros for its missing values. The others are counted in `seen`.
template <class T>
PCS_INLINE Row<T> observed(const Row<T>& row, Row<T>& seen) {
  seen = seen + each([](auto x) { return x == x ? 1 + Vector<T>{} : Vector<T>{}; }, row);
  return each([](auto x) { return x == x ? x : Vector<T>{}; }, row);
}

// 1 / sqrt, but 0 at 0. NaN stays NaN.
template <class T>
PCS_INLINE Row<T> safe_rsqrt(const Row<T>& squares) {
  return each([](auto root) { return root == 0 ? root : 1 / root; }, sqrt(squares));
}

}  // namespace pcs
