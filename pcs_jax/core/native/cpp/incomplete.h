// The second pass for responses that each have their own units.
#pragma once

#include "score.h"

namespace pcs {

template <class T>
class IncompleteScorer {
 public:
  IncompleteScorer(const Block& block, const IncompleteJob& job)
      : p_(block.p),
        job_(job),
        a_(job.units),
        squares_(job.units),
        left_(job.patterns),
        h2_(job.q),
        best_{std::vector<Row<T>>(job.top_count)} {}

  void score(const Strip<T>& strip, const Row<T>& scale) {
    const Row<T> length = find_directions(strip, scale);
    multiply(job_.seen, job_.patterns, squares_,
             [&](int64_t g, const Row<T>& row) { left_[g] = row; });
    multiply(job_.removed, job_.removed_rows, a_, [&](int64_t i, const Row<T>& row) {
      Row<T>& left = left_[job_.removed_from[i]];
      left = left - row * row;
    });
    Row<T> least = Row<T>::all(1);
    for (Row<T>& left : left_) {
      least = min(least, left);
      left = each([](auto x) { return x < kNothingLeft ? Vector<T>{} : 1 / x; }, left);
    }
    least = each([](auto x, auto d) { return d == 0 ? 1 + d : x; }, least, length);
    least.write(static_cast<T*>(job_.least) + strip.first, strip.width);
    multiply(job_.targets, job_.q, a_,
             [&](int64_t j, const Row<T>& row) { h2_[j] = row * row * left_[job_.pattern_of[j]]; });
    write_largest(strip);
  }

 private:
  static constexpr T kNothingLeft = T(1e-12);  // NOTHING_LEFT in records.py

  // Fills a_ with unit vectors, and squares_ with their squares. Returns the lengths that they had.
  Row<T> find_directions(const Strip<T>& strip, const Row<T>& scale) {
    auto keep = [&](int64_t i, const Row<T>& row) { a_[i] = row * scale; };
    if (job_.matrix) {
      for_each_product(static_cast<const T*>(job_.matrix), job_.units, Shape::full, strip, keep);
    } else {
      for (int64_t i = 0; i < strip.n; ++i) keep(i, strip.row(i));
    }
    const Row<T> sum = sum_rows<T>(job_.units, [&](int64_t i) { return a_[i] * a_[i]; });
    const Row<T> to_unit = safe_rsqrt(sum);
    for (int64_t i = 0; i < job_.units; ++i) {
      a_[i] = a_[i] * to_unit;
      squares_[i] = a_[i] * a_[i];
    }
    return sum;
  }

  template <class Use>
  void multiply(const void* matrix, int64_t rows, std::vector<Row<T>>& columns, Use use) {
    const Strip<T> strip{reinterpret_cast<T*>(columns.data()), job_.units, kStrip<T>, 0, kStrip<T>};
    for_each_product(static_cast<const T*>(matrix), rows, Shape::full, strip, use);
  }

  void write_largest(const Strip<T>& strip) {
    T* out = static_cast<T*>(job_.out) + strip.first;
    for (int64_t part = 0; part < job_.parts; ++part) {
      const int32_t* members = job_.members + part * job_.longest;
      for (int64_t k = 0; k < job_.longest && members[k] < job_.q; ++k) best_.add(h2_[members[k]]);
      for (const Row<T>& level : best_.levels) {
        sqrt(level).write(out, strip.width);
        out += p_;
      }
      best_.take();
    }
  }

  const int64_t p_;
  const IncompleteJob& job_;
  std::vector<Row<T>> a_, squares_, left_, h2_;
  Shortlist<T> best_;
};

template <class T>
void score_incomplete(const Block& block, const IncompleteJob& job, Counts& counts) {
  IncompleteScorer<T> scorer(block, job);
  for_each_group<T>(block, /*wide=*/false, counts,
                    [&](const Group<T>& group) { scorer.score(group.strips[0], group.scales[0]); });
}

}  // namespace pcs
