// The second pass, over h = targets @ z / |factor @ z|, and the plain products matrix @ z.
//
// Both multiply the centred columns, and apply each column's scale to the results.
#pragma once

#include "standardize.h"
#include "statistics.h"

namespace pcs {

// Calls `use(strip, scale)` for every strip of the block.
template <class T, class Use>
void for_each_strip(const Block& block, Counts& counts, Use use) {
  // Memory is read fastest in runs of a kilobyte or so, as long as the tile fits the second cache.
  constexpr int64_t kRunBytes = 1024, kTileBytes = 256 << 10;
  const int64_t row_bytes = std::clamp<int64_t>(kTileBytes / block.n, sizeof(T), kRunBytes);
  Standardizer<T> columns(block, row_bytes / sizeof(T), counts);
  while (columns.read_tile()) {
    for (int64_t offset = 0; offset < columns.tile.width; offset += kStrip<T>) {
      const Strip<T> strip = columns.tile.strip(offset);
      use(strip, columns.standardize(strip));
    }
  }
}

// |factor @ z| for each column.
template <class T>
Row<T> norms(const ScoreJob& job, const Strip<T>& strip, const Row<T>& scale) {
  if (!job.factor_rows) return each([](auto s) { return s > 0 ? 1 + Vector<T>{} : s; }, scale);
  Length<T> length;
  for_each_product(static_cast<const T*>(job.factor), job.factor_rows, Shape::upper_triangular,
                   strip, [&](int64_t, const Row<T>& row) { length.add(row); });
  return length.take() * scale;
}

template <class T, class Statistic>
void score_by(Statistic statistic, const Block& block, const ScoreJob& job, Counts& counts) {
  std::vector<Row<T>> peaks(job.sets);
  for_each_strip<T>(block, counts, [&](const Strip<T>& strip, const Row<T>& scale) {
    const Row<T> norm = norms(job, strip, scale);
    norm.write(static_cast<T*>(job.norm) + strip.first, strip.width);
    const Row<T> to_h = each([](auto s, auto d) { return d == 0 ? d : s / d; }, scale, norm);
    int64_t set = 0, end_of_set = job.q;
    auto finish_set = [&] {
      const Row<T> rho = statistic.take() * to_h;
      if (set < job.kept_sets) {
        rho.write(static_cast<T*>(job.rho) + set * job.rho_stride + strip.first, strip.width);
      }
      peaks[set] = max(rho, peaks[set]);
      ++set;
      end_of_set += job.q;
    };
    for_each_product(static_cast<const T*>(job.targets), job.sets * job.q, Shape::full, strip,
                     [&](int64_t i, const Row<T>& row) {
                       statistic.add(row);
                       if (i + 1 == end_of_set) finish_set();
                     });
  });
  if (!job.peaks) return;
  for (int64_t set = 0; set < job.sets; ++set) {
    T peak = 0;
    for (int j = 0; j < kStrip<T>; ++j) peak = std::max(peak, peaks[set][j]);
    static_cast<T*>(job.peaks)[set] = peak;
  }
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
  for_each_strip<T>(block, counts, [&](const Strip<T>& strip, const Row<T>& scale) {
    for_each_product(static_cast<const T*>(job.matrix), job.rows, Shape::full, strip,
                     [&](int64_t i, const Row<T>& row) {
                       T* out = static_cast<T*>(job.out) + i * block.p + strip.first;
                       (row * scale).write(out, strip.width);
                     });
  });
}

}  // namespace pcs
