// The largest |h| among many targets, from few float32 products.
//
// bytes.h bounds every |h| from above. The product with the highest bound is computed first, and
// then each one whose bound is above the best so far. No other can be larger, so the result is that
// of computing them all. Narrow products alone would not do: even in 16 bits they err by 5e-5.
#pragma once

#include "bytes.h"
#include "interface.h"

namespace pcs {

class Filter {
 public:
  Filter(const ScoreJob& job, int most_strips)
      : job_(job), targets_(*job.coarse), coarse_(most_strips) {}

  // Writes the scores against the first set, and raises the peaks. It gives up, and returns false,
  // if the bounds leave so many products that computing them all would be quicker.
  bool score(const Strip<float>* strips, const Row<float>* to_h, int count) {
    to_h_ = to_h;
    float* peaks = static_cast<float*>(job_.peaks);
    for (int s = 0; s < count; ++s) {
      prepare(s, strips[s]);
      Row<float> best = Row<float>::all(0);
      for (int64_t first = 0; first < job_.q; first += kRowsAtOnce) {
        if (!raise_scores(s, first, std::min(kRowsAtOnce, job_.q - first), best)) return false;
      }
      peaks[0] = std::max(peaks[0], largest(best));
      best = best + Row<float>::all(0) * to_h[s];  // a broken column is NaN
      best.write(static_cast<float*>(job_.rho) + strips[s].first, strips[s].width);
    }
    const int64_t rows = job_.sets * job_.q;
    for (int64_t first = job_.q; first < rows; first += kBand) {
      if (!raise_peaks(count, first, std::min(kBand, rows - first), peaks)) return false;
    }
    return true;
  }

 private:
  static constexpr int kWidth = kStrip<float>;
  static constexpr int64_t kRowsAtOnce = 2048;  // whose bounds for a strip stay in the second cache
  static constexpr int64_t kBand = 48;          // rows, whose bounds for a tile do

  struct Pair {
    int32_t row, column;
  };

  // Rounds the strip, and lays each of its columns out in one run.
  void prepare(int s, const Strip<float>& strip) {
    constexpr int kSide = kLanes<float>;
    coarse_[s].set(targets_, strip, to_h_[s]);
    const int64_t vectors = targets_.vectors;
    columns_.resize(std::max<size_t>(columns_.size(), (s + 1) * kWidth * vectors));
    for (int64_t down = 0; down < vectors; ++down) {
      for (int left = 0; left < kWidth; left += kSide) {
        Vector<float> square[kSide];
        PCS_UNROLL
        for (int k = 0; k < kSide; ++k) {
          const int64_t i = down * kSide + k;
          square[k] = i < strip.n ? load(strip.values + i * strip.stride + left) : Vector<float>{};
        }
        transpose<float>(square);
        PCS_UNROLL
        for (int k = 0; k < kSide; ++k)
          columns_[(s * kWidth + left + k) * vectors + down] = square[k];
      }
    }
  }

  // |h| in float32.
  PCS_INLINE float exact(int64_t row, int s, int column) const {
    const int64_t vectors = targets_.vectors;
    const Vector<float>* t = &targets_.exact[row * vectors];
    const Vector<float>* w = &columns_[(s * kWidth + column) * vectors];
    Vector<float> even{}, odd{};
    for (int64_t k = 0; k + 1 < vectors; k += 2) even += t[k] * w[k], odd += t[k + 1] * w[k + 1];
    if (vectors % 2) even += t[vectors - 1] * w[vectors - 1];
    return std::abs(lane_sum<float>(even + odd)) * to_h_[s][column];
  }

  // How many single products take half the time that so many do in whole panels. Those take half a
  // cycle a vector. One alone takes about a cycle and a half, and 30 more to find and add up.
  int64_t affordable(int64_t products) const {
    return products * targets_.vectors / (6 * targets_.vectors + 120);
  }

  Row<float>* room_for_bounds(int64_t rows) {
    bounds_.resize(std::max<size_t>(bounds_.size(), rows));
    return bounds_.data();
  }

  // Raises each column's `best` by so many rows of the first set.
  bool raise_scores(int s, int64_t first, int64_t count, Row<float>& best) {
    const int64_t panels = round_up(count, kBytePanelRows) / kBytePanelRows;
    Row<float>* tops = room_for_bounds(panels * (1 + kBytePanelRows));  // of each panel
    Row<float>* bounds = tops + panels;
    Row<float> highest = Row<float>::all(0), where = highest;
    for (int64_t panel = 0; panel < panels; ++panel) {
      const int64_t i = panel * kBytePanelRows;
      tops[panel] = coarse_[s].bound(targets_, first + i, bounds + i, 1);
      if (i + kBytePanelRows > count) {  // the panel ends in rows that are not among these
        std::fill(bounds + count, bounds + i + kBytePanelRows, tops[panel] = Row<float>::all(0));
        for (int64_t r = i; r < count; ++r) tops[panel] = max(bounds[r], tops[panel]);
      }
      const auto pick = [i](auto x, auto top, auto at) {
        return x > top ? float(i) - Vector<float>{} : at;
      };
      where = each(pick, tops[panel], highest, where);
      highest = max(tops[panel], highest);
    }

    float scores[kWidth];
    best.write(scores);
    for (uint64_t bits = above(highest, best); bits; bits &= bits - 1) {
      const int j = __builtin_ctzll(bits), top = int(where[j]);
      int i = top;
      for (int r = top + 1; r < top + kBytePanelRows; ++r) i = bounds[r][j] > bounds[i][j] ? r : i;
      scores[j] = std::max(scores[j], exact(first + i, s, j));
      clear(bounds[i], j);
    }

    const Row<float> floor = Row<float>::from(scores);
    const size_t most = kWidth + affordable(count * kWidth);
    pairs_.resize(std::max(pairs_.size(), most + kWidth * kBytePanelRows + 1));
    size_t found = 0;
    for (int32_t panel = 0; panel < panels; ++panel) {
      for (uint64_t bits = above(tops[panel], floor); bits; bits &= bits - 1) {
        const int j = __builtin_ctzll(bits);
        for (int32_t i = panel * kBytePanelRows; i < (panel + 1) * kBytePanelRows; ++i) {
          pairs_[found] = {i, j};
          found += bounds[i][j] > scores[j];  // with no branch to mispredict
        }
      }
      if (found > most) return false;
    }
    for (size_t k = 0; k < found; ++k) {
      const auto [i, j] = pairs_[k];
      scores[j] = std::max(scores[j], exact(first + i, s, j));
    }
    best = Row<float>::from(scores);
    return true;
  }

  // Raises the peaks of the sets that so many rows belong to, by all the strips.
  bool raise_peaks(int strips, int64_t first, int64_t count, float* peaks) {
    Row<float>* bounds = room_for_bounds(strips * (count + kBytePanelRows));
    for (int s = 0; s < strips; ++s) {
      for (int64_t i = 0; i < count; i += kBytePanelRows) {
        coarse_[s].bound(targets_, first + i, bounds + i * strips + s, strips);
      }
    }
    int64_t left = affordable(count * strips * kWidth);
    for (int64_t row = first; row < first + count && left >= 0; ++row, bounds += strips) {
      float& peak = peaks[row / job_.q];
      Row<float> highest = Row<float>::all(0);
      for (int s = 0; s < strips; ++s) highest = max(bounds[s], highest);
      if (!above(highest, Row<float>::all(peak))) continue;
      for (const float floor : {largest(highest) / kMargin, 0.0f}) {
        for (int s = 0; s < strips; ++s) {
          uint64_t bits = above(bounds[s], Row<float>::all(std::max(floor, peak)));
          for (; bits; bits &= bits - 1, --left) {
            const int j = __builtin_ctzll(bits);
            peak = std::max(peak, exact(row, s, j));
            clear(bounds[s], j);
          }
        }
      }
    }
    return left >= 0;
  }

  static void clear(Row<float>& bounds, int column) {
    bounds.vectors[column / kLanes<float>][column % kLanes<float>] = 0;
  }

  const ScoreJob& job_;
  const CoarseTargets& targets_;
  const Row<float>* to_h_ = nullptr;
  std::vector<CoarseStrip> coarse_;
  std::vector<Vector<float>> columns_;
  std::vector<Row<float>> bounds_;
  std::vector<Pair> pairs_;
};

}  // namespace pcs
