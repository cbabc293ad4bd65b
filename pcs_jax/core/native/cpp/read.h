// From the caller's array, in any type and either order, to a tile.
//
// A tile holds each value less its column's origin, and NaN for a missing value. Subtracting before
// narrowing removes a large offset, and leaves a constant column exactly zero.
#pragma once

#include <memory>

#include "interface.h"
#include "tile.h"

namespace pcs {

template <class T, class Stored>
PCS_INLINE T difference(Stored value, Stored origin) {
  if constexpr (std::is_floating_point_v<Stored>) {
    using Wide = std::common_type_t<T, Stored>;
    return T(Wide(value) - Wide(origin));
  } else if constexpr (sizeof(Stored) < sizeof(int32_t)) {
    return T(int32_t(value) - int32_t(origin));
  } else if constexpr (sizeof(Stored) < sizeof(int64_t)) {
    return T(double(value) - double(origin));
  } else {
    // The distance between two int64 values may fit only an unsigned one.
    T distance = T(uint64_t(std::max(value, origin)) - uint64_t(std::min(value, origin)));
    return value < origin ? -distance : distance;
  }
}

// The smallest and largest value of a column, missing values aside.
struct Extent {
  double range;  // 0 if it is constant or all missing values; not finite if it holds an infinity
  double size;   // the largest magnitude
};

template <class T>
class Reader {
 public:
  virtual ~Reader() = default;
  // Fills the tile with the columns that its `first` and `width` name.
  virtual void read(Tile<T>& tile) = 0;
  // Reads one column of a strip again, divided by `divisor` before it is narrowed.
  virtual void read_scaled(const Strip<T>& strip, int column, double divisor) const = 0;
  virtual Extent extent(int64_t column) const = 0;
  // What was subtracted from the column.
  virtual double shift(int64_t column) const = 0;
  // How many of the column's values differ from its commonest one.
  virtual int64_t off_mode(int64_t column) const = 0;
};

template <class T, class Stored>
class TypedReader final : public Reader<T> {
 public:
  explicit TypedReader(const Block& block)
      : block_(block),
        x_(static_cast<const Stored*>(block.x)),
        missing_{block.has_missing_code != 0, Stored(block.missing_code)},
        root_(static_cast<const T*>(block.root)),
        heaviest_(root_ ? std::max_element(root_, root_ + block.n) - root_ : 0) {}

  void read(Tile<T>& tile) override {
    if (block_.column_stride == 1) {
      read_rows(tile);
    } else {
      read_columns(tile);
    }
    if (tile.width % kStrip<T> == 0) return;
    for (int64_t i = 0; i < tile.n; ++i) {  // zeros fill up the last strip
      std::fill(tile.row(i) + tile.width, tile.row(i) + round_up(tile.width, kStrip<T>), T(0));
    }
  }

  void read_scaled(const Strip<T>& strip, int column, double divisor) const override {
    const Stored start = origin(strip.first + column);
    for (int64_t i = 0; i < strip.n; ++i) {
      double value = missing_.template shifted<double>(*at(i, strip.first + column), start);
      strip.values[i * strip.stride + column] = T(value / divisor);
    }
  }

  Extent extent(int64_t column) const override {
    Stored low = origin(column), high = low;
    for (int64_t i = 0; i < block_.n; ++i) {
      if (Stored value = *at(i, column); !missing_.marks(value)) {
        low = std::min(low, value);
        high = std::max(high, value);
      }
    }
    return {difference<double>(high, low), std::max(double(high), -double(low))};
  }

  double shift(int64_t column) const override { return double(origin(column)); }

  int64_t off_mode(int64_t column) const override {
    std::vector<Stored> values;
    for (int64_t i = 0; i < block_.n; ++i) {
      if (!missing_.marks(*at(i, column))) values.push_back(*at(i, column));
    }
    std::sort(values.begin(), values.end());
    int64_t longest = 0;
    for (auto run = values.begin(); run != values.end();) {
      const auto end = std::upper_bound(run, values.end(), *run);
      longest = std::max<int64_t>(longest, end - run);
      run = end;
    }
    return values.size() - longest;
  }

 private:
  // How far ahead of the reading the memory is asked for.
  static constexpr int64_t kAheadBytes = 4096;

  struct Missing {
    bool has_code;
    Stored code;

    PCS_INLINE bool marks(Stored value) const {
      return std::is_integral_v<Stored> ? has_code && value == code : value != value;
    }

    template <class Out>
    PCS_INLINE Out shifted(Stored value, Stored origin) const {
      Out shifted = difference<Out>(value, origin);
      return std::is_integral_v<Stored> && marks(value) ? Out(NAN) : shifted;
    }
  };

  // A row without weight may hold anything, so the heaviest one is read in its place.
  const Stored* at(int64_t i, int64_t j) const {
    const int64_t row = root_ && root_[i] == 0 ? heaviest_ : i;
    return x_ + row * block_.row_stride + j * block_.column_stride;
  }

  // The column's first value that is not a missing value.
  Stored origin(int64_t column) const {
    for (int64_t i = 0; i < block_.n; ++i) {
      if (!missing_.marks(*at(i, column))) return *at(i, column);
    }
    return 0;
  }

  static PCS_INLINE void prefetch(const Stored* run, int64_t length) {
    for (int64_t k = 0; k < length; k += kCacheLine / sizeof(Stored)) prefetch_line(run + k);
  }

  void read_rows(Tile<T>& tile) {
    const Missing missing = missing_;
    const int64_t width = tile.width, next_tile = std::min(tile.first + width, block_.p - width);
    const int64_t ahead = std::min<int64_t>(1 + kAheadBytes / (width * sizeof(Stored)), tile.n);
    origins_.assign(at(0, tile.first), at(0, tile.first) + width);
    for (int64_t j = 0; j < width; ++j) {
      if (missing.marks(origins_[j])) origins_[j] = origin(tile.first + j);
    }
    const Stored* __restrict origins = origins_.data();
    for (int64_t i = 0; i < tile.n; ++i) {
      // Past the last row, the next tile's first rows follow.
      const int64_t row = i + ahead;
      prefetch(row < tile.n ? at(row, tile.first) : at(row - tile.n, next_tile), width);
      const Stored* __restrict in = at(i, tile.first);
      T* __restrict out = tile.row(i);
      for (int64_t j = 0; j < width; ++j) out[j] = missing.template shifted<T>(in[j], origins[j]);
    }
    tile.lookahead.aim(x_ + next_tile, tile.n, block_.row_stride, width);
  }

  // Converts as many columns as a vector has lanes, then turns them a square at a time.
  void read_columns(Tile<T>& tile) {
    const Missing missing = missing_;
    const int64_t n = tile.n, height = round_up(n, kLanes<T>);
    const int64_t ahead = 1 + kAheadBytes / (n * sizeof(Stored));
    columns_.resize(kLanes<T> * height);
    for (int64_t offset = 0; offset < tile.width; offset += kLanes<T>) {
      for (int lane = 0; lane < kLanes<T> && offset + lane < tile.width; ++lane) {
        const int64_t j = tile.first + offset + lane;
        if (j + ahead < block_.p) prefetch(at(0, j + ahead), n);
        const Stored start = origin(j);
        const Stored* __restrict in = at(0, j);
        T* __restrict out = &columns_[lane * height];
        for (int64_t i = 0; i < n; ++i) out[i] = missing.template shifted<T>(in[i], start);
      }
      for (int64_t top = 0; top < height; top += kLanes<T>) {
        Vector<T> square[kLanes<T>];
        PCS_UNROLL
        for (int k = 0; k < kLanes<T>; ++k) square[k] = load(&columns_[k * height + top]);
        transpose<T>(square);
        T* corner = tile.row(top) + offset;
        const int64_t stride = tile.stride;
        PCS_UNROLL
        for (int k = 0; k < kLanes<T>; ++k) store(corner + k * stride, square[k]);
      }
    }
  }

  const Block& block_;
  const Stored* x_;
  const Missing missing_;
  const T* root_;
  const int64_t heaviest_;
  std::vector<Stored> origins_;
  std::vector<T> columns_;
};

template <class T>
std::unique_ptr<Reader<T>> make_reader(const Block& block) {
  switch (block.stored) {
    case Type::f32: return std::make_unique<TypedReader<T, float>>(block);
    case Type::f64: return std::make_unique<TypedReader<T, double>>(block);
    case Type::i8: return std::make_unique<TypedReader<T, int8_t>>(block);
    case Type::u8: return std::make_unique<TypedReader<T, uint8_t>>(block);
    case Type::i16: return std::make_unique<TypedReader<T, int16_t>>(block);
    case Type::u16: return std::make_unique<TypedReader<T, uint16_t>>(block);
    case Type::i32: return std::make_unique<TypedReader<T, int32_t>>(block);
    case Type::i64: return std::make_unique<TypedReader<T, int64_t>>(block);
  }
  __builtin_unreachable();
}

}  // namespace pcs
