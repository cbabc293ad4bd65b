// The second pass, over h = targets @ z / |factor @ z|, and the plain products matrix @ z.
//
// Both multiply the centred columns, and apply each column's scale to the results.
#pragma once

#include <optional>

#include "filter.h"
#include "standardize.h"
#include "statistics.h"

namespace pcs {

// Memory is read fastest in runs of a kilobyte or so.
constexpr int64_t kRunBytes = 1024;
constexpr int kMostStrips = kRunBytes / sizeof(Row<float>);

// Centred strips that meet the matrices together, and the scales that give their columns length 1.
template <class T>
struct Group {
  Strip<T> strips[kMostStrips];
  Row<T> scales[kMostStrips];
  int count = 0;
};

// Calls `use(group)` over the whole block. A `wide` group is a tile, whose strips then share each
// reading of a large matrix. Otherwise it is one strip, which is still in the first cache.
template <class T, class Use>
void for_each_group(const Block& block, bool wide, Counts& counts, Use use) {
  const int64_t tile_bytes = wide ? 4 << 20 : 256 << 10;
  const int64_t row_bytes = std::clamp<int64_t>(tile_bytes / block.n, sizeof(T), kRunBytes);
  Standardizer<T> columns(block, row_bytes / sizeof(T), counts);
  Group<T> group;
  while (columns.read_tile()) {
    for (int64_t offset = 0; offset < columns.tile.width; offset += kStrip<T>) {
      group.strips[group.count] = columns.tile.strip(offset);
      group.scales[group.count] = columns.standardize(group.strips[group.count]);
      ++group.count;
      if (wide && offset + kStrip<T> < columns.tile.width) continue;
      use(group);
      group.count = 0;
    }
  }
}

inline bool is_large(int64_t rows, int64_t n) { return n > kMostUnblocked && rows > kBandRows; }

template <class T, class Statistic>
class Scorer {
 public:
  Scorer(const Statistic& statistic, const Block& block, const ScoreJob& job)
      : job_(job), statistics_(kMostStrips, statistic) {
    if (job.peaks) std::fill_n(static_cast<T*>(job.peaks), job.sets, T(0));
    if (!job.coarse) return;
    filter_.emplace(job, kMostStrips);
    if (job.coarse->is_whitened) directions_.resize(kMostStrips * block.n);
  }

  void score(const Group<T>& group) {
    find_norms(group);
    if constexpr (std::is_same_v<T, float>) {
      if (filter_ && filtered(group)) return;
      filter_.reset();  // the rest of the block is likely to defeat it too
      directions_.clear();
    }
    score_all(group);
  }

  void write_peaks() const {
    T* out = static_cast<T*>(job_.peaks);
    for (size_t set = 0; out && set < peaks_.size(); ++set) {
      out[set] = std::max(out[set], largest(peaks_[set]));
    }
  }

 private:
  // Writes |factor @ z| for each column, and finds what takes its products to h.
  void find_norms(const Group<T>& group) {
    Length<T> lengths[kMostStrips];
    Row<T>* kept = directions_.empty() ? nullptr : directions_.data();
    const int64_t rows = job_.factor_rows;
    for_each_product(static_cast<const T*>(job_.factor), rows, Shape::upper_triangular,
                     group.strips, group.count, [&](int s, int64_t i, const Row<T>& row) {
                       lengths[s].add(row);
                       if (kept) kept[s * rows + i] = row;
                     });
    for (int s = 0; s < group.count; ++s) {
      const Row<T>& scale = group.scales[s];
      const Row<T> norm = rows ? lengths[s].take() * scale
                               : each([](auto x) { return x > 0 ? 1 + Vector<T>{} : x; }, scale);
      norm.write(static_cast<T*>(job_.norm) + group.strips[s].first, group.strips[s].width);
      to_h_[s] = each([](auto x, auto d) { return d == 0 ? d : x / d; }, scale, norm);
    }
  }

  bool filtered(const Group<float>& group) {
    Strip<float> strips[kMostStrips];
    for (int s = 0; s < group.count; ++s) {
      strips[s] = group.strips[s];
      if (directions_.empty()) continue;
      strips[s].values = reinterpret_cast<float*>(&directions_[s * strips[s].n]);
      strips[s].stride = kStrip<float>;
    }
    return filter_->score(strips, to_h_, group.count);
  }

  void score_all(const Group<T>& group) {
    peaks_.resize(job_.sets);
    int64_t sets[kMostStrips] = {};  // that each strip has finished
    auto finish_set = [&](int s) {
      const Row<T> rho = statistics_[s].take() * to_h_[s];
      const int64_t set = sets[s]++;
      if (set < job_.kept_sets) {
        T* out = static_cast<T*>(job_.rho) + set * job_.rho_stride;
        rho.write(out + group.strips[s].first, group.strips[s].width);
      }
      peaks_[set] = max(rho, peaks_[set]);
    };
    for_each_product(static_cast<const T*>(job_.targets), job_.sets * job_.q, Shape::full,
                     group.strips, group.count, [&](int s, int64_t i, const Row<T>& row) {
                       statistics_[s].add(row);
                       if (i + 1 == (sets[s] + 1) * job_.q) finish_set(s);
                     });
  }

  const ScoreJob& job_;
  std::vector<Statistic> statistics_;
  std::vector<Row<T>> peaks_;
  std::vector<Row<T>> directions_;  // factor @ z of each strip, for the filter
  std::optional<Filter> filter_;
  Row<T> to_h_[kMostStrips];
};

template <class T, class Statistic>
void score_by(const Statistic& statistic, const Block& block, const ScoreJob& job, Counts& counts) {
  Scorer<T, Statistic> scorer(statistic, block, job);
  const bool wide = job.coarse || is_large(job.factor_rows + job.sets * job.q, block.n);
  for_each_group<T>(block, wide, counts, [&](const Group<T>& group) { scorer.score(group); });
  scorer.write_peaks();
}

template <class T>
void score(const Block& block, const ScoreJob& job, Counts& counts) {
  if (job.delta == 0) {
    score_by<T>(Length<T>{}, block, job, counts);
  } else if (job.delta == 1) {
    score_by<T>(Largest<T>{}, block, job, counts);
  } else if (job.delta <= Shortlist<T>::kLongest) {
    score_by<T>(Shortlist<T>{std::vector<Row<T>>(job.delta)}, block, job, counts);
  } else {
    score_by<T>(Bisection<T>{job.delta}, block, job, counts);
  }
}

template <class T>
void project(const Block& block, const ProjectJob& job, Counts& counts) {
  for_each_group<T>(block, is_large(job.rows, block.n), counts, [&](const Group<T>& group) {
    for_each_product(static_cast<const T*>(job.matrix), job.rows, Shape::full, group.strips,
                     group.count, [&](int s, int64_t i, const Row<T>& row) {
                       T* out = static_cast<T*>(job.out) + i * block.p + group.strips[s].first;
                       (row * group.scales[s]).write(out, group.strips[s].width);
                     });
  });
}

}  // namespace pcs
