// Columns to unit vectors orthogonal to the intercept and the covariates, as in normalize.py.
#pragma once

#include "product.h"
#include "rare.h"

namespace pcs {

// Reads a block a tile at a time, and prepares its strips for a pass.
template <class T>
class Standardizer {
 public:
  Standardizer(const Block& block, int64_t tile_width, Counts& counts)
      : tile(block.n, std::min(tile_width, block.p)),
        block_(block),
        reader_(make_reader<T>(block)),
        loadings_(block.covariate_count),
        counts_(counts) {}

  // Moves on to the next tile, if there is one.
  bool read_tile() {
    tile.first += tile.width;
    tile.width = std::min(tile.capacity, block_.p - tile.first);
    if (tile.width) reader_->read(tile);
    return tile.width > 0;
  }

  // Centres the strip, and returns the scales that give its columns length 1 beyond the
  // covariates. A scale is 0 for an unusable column, and NaN for a broken one.
  PCS_NOINLINE Row<T> standardize(const Strip<T>& strip) {
    std::fill(divisors_, divisors_ + kStrip<T>, 1.0);
    Row<T> count = Row<T>::all(0);
    if (block_.min_count)
      count = block_.trials ? rarer_outcomes(strip, *reader_, block_.trials) : off_majority(strip);
    const Row<T> missing = centre(strip);
    if (any_extreme(strip) && rescale_extremes(strip)) centre(strip);
    if (block_.root) weigh(strip);
    if (block_.covariate_count) remove_covariates(strip);
    if (block_.min_count) set_rare_aside(strip, count, missing);
    finish(strip, missing);
    return safe_rsqrt(Row<T>::from(squares_));
  }

  Tile<T> tile;

 private:
  // Sums of squares in this range leave the passes room on both sides, even in float32.
  static constexpr T kSmallest = T(1e-24), kLargest = T(1e24);
  static constexpr T kFloat32Residual = T(1e-3);  // FLOAT32_RESIDUAL in algebra.py
  static constexpr double kArithmeticNoise = sizeof(T) == 4 ? 1e-11 : 1e-20;  // see normalize.py

  // Subtracts the means, zeroes the missing values, and sums the squares. Returns the counts of
  // missing values.
  Row<T> centre(const Strip<T> strip) {
    Row<T> seen = Row<T>::all(0);
    const Row<T> sum =
        sum_rows<T>(strip.n, [&](int64_t i) { return observed(strip.row(i), seen); });
    const Row<T> mean = sum / max(seen, Row<T>::all(1));
    replace_rows(strip, [&](int64_t i) {
      return each([](auto x, auto m) { return x == x ? x - m : Vector<T>{}; }, strip.row(i), mean);
    });
    return Row<T>::all(T(strip.n)) - seen;
  }

  // Makes row i `replacement(i)`, and sums the squares again.
  template <class Replacement>
  PCS_INLINE void replace_rows(const Strip<T> strip, Replacement replacement) {
    const Row<T> squares = sum_rows<T>(strip.n, [&](int64_t i) {
      const Row<T> row = replacement(i);
      strip.set_row(i, row);
      return row * row;
    });
    squares.write(squares_);
  }

  static bool is_extreme(T squares) { return !((squares >= kSmallest) & (squares <= kLargest)); }

  bool any_extreme(const Strip<T>& strip) const {
    int count = 0;  // a sum, and no early exit, so that the loop is vectorised
    for (int j = 0; j < strip.width; ++j) count += is_extreme(squares_[j]);
    return count > 0;
  }

  // A sum that is out of range means a constant column, an infinity, or a scale whose squares
  // underflow or overflow. The last is read again, divided by its range. Says if any was.
  bool rescale_extremes(const Strip<T>& strip) {
    bool changed = false;
    for (int j = 0; j < strip.width; ++j) {
      if (!is_extreme(squares_[j])) continue;
      const double range = reader_->extent(strip.first + j).range;
      if (range == 0) continue;
      divisors_[j] = range;
      reader_->read_scaled(strip, j, range);
      changed = true;
    }
    return changed;
  }

  // Centres again, on the weighted mean, and multiplies each row by the root of its weight.
  void weigh(const Strip<T> strip) {
    const T* root = static_cast<const T*>(block_.root);
    const Row<T> mean = sum_rows<T>(
        strip.n, [&](int64_t i) { return Row<T>::all(root[i] * root[i]) * strip.row(i); });
    replace_rows(strip, [&](int64_t i) { return Row<T>::all(root[i]) * (strip.row(i) - mean); });
  }

  // The basis B removes the covariates from every product, so only the lengths need correcting.
  // But where they explain most of a column, that would cancel digits, so they are subtracted.
  void remove_covariates(const Strip<T> strip) {
    const T* covariates = static_cast<const T*>(block_.covariates);
    const Row<T> whole = Row<T>::from(squares_);
    Row<T> left = whole;
    for_each_product(covariates, block_.covariate_count, Shape::full, strip,
                     [&](int64_t c, const Row<T>& loading) {
                       loadings_[c] = loading;
                       left = left - loading * loading;
                     });
    T lengths[kStrip<T>];
    left.write(lengths);
    int cancelling = 0;
    for (int j = 0; j < kStrip<T>; ++j) cancelling += lengths[j] < squares_[j] / 2;
    if (!cancelling) return left.write(squares_);

    replace_rows(strip, [&](int64_t i) {
      Row<T> row = strip.row(i);
      for (int64_t c = 0; c < block_.covariate_count; ++c) {
        row = row - Row<T>::all(covariates[c * strip.n + i]) * loadings_[c];
      }
      return row;
    });
    for (int j = 0; j < strip.width; ++j) {
      if (!(squares_[j] < kFloat32Residual * whole[j])) continue;
      ++counts_.fragile;
      // What remains of a variable that the covariates explain is the rounding of its values.
      const double size = reader_->extent(strip.first + j).size / divisors_[j];
      const double error = 2 * block_.rounding * size;
      const double total_weight = block_.root ? 1 : strip.n;
      const double noise = total_weight * error * error + kArithmeticNoise * whole[j];
      if (squares_[j] <= noise) squares_[j] = 0;
    }
  }

  // The vote does not settle a column with few values, or one whose values it saw overflow.
  void set_rare_aside(const Strip<T>& strip, const Row<T>& count, const Row<T>& missing) {
    for (int j = 0; j < strip.width; ++j) {
      const bool is_unsettled = strip.n - missing[j] < 2 * block_.min_count || divisors_[j] != 1;
      const T own = is_unsettled && !block_.trials ? reader_->off_mode(strip.first + j) : count[j];
      if (own < block_.min_count) squares_[j] = 0;
    }
  }

  // Marks the broken columns, and counts. The loop has no branches, so that it is vectorised.
  void finish(const Strip<T>& strip, const Row<T>& missing_row) {
    T missing_counts[kStrip<T>];
    missing_row.write(missing_counts);
    int usable = 0, broken = 0, missing = 0, incomplete = 0;
    const bool fill = block_.fill;
    for (int j = 0; j < strip.width; ++j) {
      const bool has_missing = missing_counts[j] > 0;
      const bool is_finite = std::isfinite(divisors_[j]);
      const bool is_broken = (!is_finite) | (has_missing & !fill);
      squares_[j] = is_broken ? T(NAN) : squares_[j];
      usable += squares_[j] > 0;
      broken += is_broken;
      missing += int(missing_counts[j]);
      incomplete += has_missing;
    }
    counts_ += {usable, /*fragile=*/0, broken, missing, incomplete};
  }

  const Block& block_;
  const std::unique_ptr<Reader<T>> reader_;
  std::vector<Row<T>> loadings_;  // of the strip's columns on each covariate
  T squares_[kStrip<T>];
  double divisors_[kStrip<T>];  // what each column was divided by
  Counts& counts_;
};

}  // namespace pcs
