// Vectors of the width that this file is compiled for.
#pragma once

#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>

// For loops over registers, which must unroll for their arrays to stay out of memory.
#define PCS_UNROLL _Pragma("GCC unroll 32")
#define PCS_INLINE inline __attribute__((always_inline))
#define PCS_NOINLINE __attribute__((noinline))

namespace pcs {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kRegisters = 16;
#elif defined(__aarch64__)
constexpr int kVectorBytes = 16, kRegisters = 32;
#else
constexpr int kVectorBytes = 16, kRegisters = 16;
#endif
constexpr int kCacheLine = 64;

template <class T>
struct VectorOf {
  typedef T type __attribute__((vector_size(kVectorBytes)));
};
template <class T>
using Vector = typename VectorOf<T>::type;

// Integers as wide as T, and a vector of them.
template <class T>
using Bits = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;
template <class T>
using BitVector = Vector<Bits<T>>;

template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);

constexpr int64_t round_up(int64_t size, int64_t step) { return (size + step - 1) / step * step; }

template <class T>
PCS_INLINE Vector<T> load(const T* from) {
  Vector<T> v;
  std::memcpy(&v, from, sizeof v);
  return v;
}

// A load that the compiler may not repeat. GCC would fold it into each product that uses it.
template <class T>
PCS_INLINE Vector<T> load_once(const T* from) {
  Vector<T> v = load(from);
#if defined(__x86_64__) && !defined(__clang__)
  asm("" : "+v"(v));
#endif
  return v;
}

template <class T>
PCS_INLINE void store(T* to, Vector<T> v) {
  std::memcpy(to, &v, sizeof v);
}

// The even runs of `span` lanes from `a` and `b` in turn; or with `first` = `span`, the odd ones.
// Few of these cross the halves of a register, which is slow.
template <class T, int span, int first, int... lane>
PCS_INLINE Vector<T> interleave(Vector<T> a, Vector<T> b, std::integer_sequence<int, lane...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, (first + lane + (lane & span ? kLanes<T> - span : 0))...);
#else
  return __builtin_shuffle(a, b,
                           BitVector<T>{(first + lane + (lane & span ? kLanes<T> - span : 0))...});
#endif
}

template <class T, int span>
PCS_INLINE Vector<T> evens(Vector<T> a, Vector<T> b) {
  return interleave<T, span, 0>(a, b, std::make_integer_sequence<int, kLanes<T>>());
}

template <class T, int span>
PCS_INLINE Vector<T> odds(Vector<T> a, Vector<T> b) {
  return interleave<T, span, span>(a, b, std::make_integer_sequence<int, kLanes<T>>());
}

// Transposes a square of vectors. Each round swaps one bit between every element's row and lane.
template <class T, int span = 1>
PCS_INLINE void transpose(Vector<T> (&square)[kLanes<T>]) {
  if constexpr (span < kLanes<T>) {
    PCS_UNROLL
    for (int i = 0; i < kLanes<T>; ++i) {
      if (i & span) continue;
      const Vector<T> a = square[i], b = square[i + span];
      square[i] = evens<T, span>(a, b);
      square[i + span] = odds<T, span>(a, b);
    }
    transpose<T, 2 * span>(square);
  }
}

// Reduces the lanes to one value, by a function of two vectors.
template <class T, int span = 1, class Function>
PCS_INLINE T fold(Vector<T> v, Function function) {
  if constexpr (span == kLanes<T>) {
    return v[0];
  } else {
    return fold<T, 2 * span>(function(evens<T, span>(v, v), odds<T, span>(v, v)), function);
  }
}

template <class T>
PCS_INLINE T lane_sum(Vector<T> v) {
  return fold<T>(v, [](auto a, auto b) { return a + b; });
}

// Adds the sum of the lanes of vectors[i] to totals[i], which has room for whole vectors.
template <class T, int count, int span = 1>
PCS_INLINE void add_lane_sums(const Vector<T> (&vectors)[count], T* totals) {
  if constexpr (span == kLanes<T>) {
    PCS_UNROLL
    for (int i = 0; i < count; ++i) {
      store(totals + i * kLanes<T>, load(totals + i * kLanes<T>) + vectors[i]);
    }
  } else {
    Vector<T> folded[(count + 1) / 2];
    PCS_UNROLL
    for (int i = 0; i < count; i += 2) {
      Vector<T> a = vectors[i], b = i + 1 < count ? vectors[i + 1] : a;
      folded[i / 2] = evens<T, span>(a, b) + odds<T, span>(a, b);
    }
    add_lane_sums<T, (count + 1) / 2, 2 * span>(folded, totals);
  }
}

}  // namespace pcs
