// What the two kernels of the second pass share: the warps' roles, and the statistic.
#pragma once

#include "products.cuh"

// The warps form kTeams teams, each of which takes kAcross blocks of the tile's variables.
// The kTeamSize warps of a team divide the rows of the small matrix between them.
constexpr int kTeams = kWidth / 16 / kAcross, kTeamSize = kWarps / kTeams;
static_assert(kTeams * kTeamSize == kWarps);

PCS_DEVICE int first_variable_block() { return warp() % kTeams * kAcross; }
PCS_DEVICE int place_in_team() { return warp() / kTeams; }

// The kDelta-th largest |h| of some responses. With a kDelta of 0 it is the length of h.
struct Statistic {
  static constexpr int kKept = kDelta ? kDelta : 1;
  float kept[kKept] = {};  // the largest so far, falling; or else the sum of squares

  PCS_DEVICE void add(float h) { merge(kDelta ? fabsf(h) : h * h); }

  // Takes in one of the values that another `Statistic` has kept.
  PCS_DEVICE void merge(float value) {
    PCS_UNROLL
    for (int i = 0; i < kKept; ++i) {
      const float held = kept[i];
      kept[i] = kDelta ? fmaxf(held, value) : held + value;
      value = fminf(held, value);
    }
  }

  PCS_DEVICE float value() const { return kDelta ? kept[kKept - 1] : sqrtf(kept[0]); }
};

// h[j][a] += (the team's block a of variables) (block `row_blocks[j]` of the matrix)'.
template <int kDown>
PCS_DEVICE void multiply(Entries (&h)[kDown][kAcross], const Fragment* matrix,
                         const int (&row_blocks)[kDown]) {
  PCS_ROLLED
  for (int samples = 0; samples < kSampleBlocks; ++samples) {
    Split z[kAcross];
    PCS_UNROLL
    for (int a = 0; a < kAcross; ++a) z[a] = tile_block<false>(first_variable_block() + a, samples);
    PCS_UNROLL
    for (int j = 0; j < kDown; ++j) {
      const Split rows = matrix_block(matrix, row_blocks[j], samples);
      PCS_UNROLL
      for (int a = 0; a < kAcross; ++a) add_product(h[j][a], z[a], rows);
    }
  }
}
