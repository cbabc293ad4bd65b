// The count that `min_count` is compared with, as `is_rare` in normalize.py has it.
#pragma once

#include "read.h"

namespace pcs {

// For a strip as it was read. The values count successes, from 0 to `trials`.
template <class T>
Row<T> rarer_outcomes(const Strip<T>& strip, const Reader<T>& reader, int64_t trials) {
  Row<T> copies = Row<T>::all(0), seen = copies;
  for (int64_t i = 0; i < strip.n; ++i) copies = copies + observed(strip.row(i), seen);
  T shifts[kStrip<T>] = {};
  for (int j = 0; j < strip.width; ++j) shifts[j] = T(reader.shift(strip.first + j));
  copies = copies + seen * Row<T>::from(shifts);
  return min(copies, seen * Row<T>::all(T(trials)) - copies);
}

// The values that differ from the commonest one. It is exact if most are equal, and otherwise over
// half of them, since Boyer and Moore's vote finds a majority alone.
template <class T>
Row<T> off_majority(const Strip<T>& strip) {
  Row<T> leader = Row<T>::all(0), lead = leader, others = leader;
  for (int64_t i = 0; i < strip.n; ++i) {
    const Row<T> row = strip.row(i);
    leader = each([](auto x, auto old, auto by) { return by == 0 ? x : old; }, row, leader, lead);
    lead =
        each([](auto x, auto top, auto by) { return x == top ? by + 1 : (x == x ? by - 1 : by); },
             row, leader, lead);
  }
  for (int64_t i = 0; i < strip.n; ++i) {
    others =
        each([](auto x, auto top, auto sum) { return ((x == x) & (x != top)) ? sum + 1 : sum; },
             strip.row(i), leader, others);
  }
  return others;
}

}  // namespace pcs
